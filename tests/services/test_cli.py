"""Options, the configuration file and `find_candidates`: none is ignored, and refusals are true."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracle
from fuzzing import SEEDED, capped, mutations, read_or_refused
from helpers import GPS, bank_around, read_events, write_strain
from lab import until
from oracle import DESIGN, RATE
from stream_rp import InputError, find_candidates
from stream_rp.io.banks import load_bank, write_bank
from stream_rp.io.psds import load_curve
from stream_rp.settings import AlertSettings, FactorSettings, SearchSettings, WaitSettings
from stream_rp.simulation.noise import Curve, Drift, Gap, Line
from stream_rp.simulation.scene import Simulator
from stream_rp.simulation.signals import Glitch, Injection
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.cli import config, options, sources
from stream_rp_services.cli.main import build_parsers, parse
from stream_rp_services.runtime.listener import split_address

BANK = bank_around(30, 20, count=8)
MERGER = 14.3
RANGES = ["SPAtmplt:mtotal<4", "IMRPhenomXAS:else"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bank(tmp_path / "bank.hdf", BANK, {})


@pytest.fixture(scope="module")
def strain():
    return oracle.noise(20, seed=1) + oracle.signal(oracle.template(BANK, 0, 20), MERGER, snr=18)


def parsed(line, toml=None):
    words = line.split()
    if toml is not None:
        Path("c.toml").write_text(toml)
        words += ["--config", "c.toml"]
    return parse(words)


def in_own_process(*arguments):
    command = [sys.executable, "-m", "stream_rp_services", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("replay --stride 2 --stride 4", "--stride is given more than once: 4.0 is used"),
        ("run --play a b --play c", "c is used, and not a b; to have both"),
        ("simulate --detectors H1 --detectors L1", "L1 is used, and not H1"),
        ("replay --approximant A --approximant B", "B is used, and not A"),
        ("replay --no-report --report", "are both given: --report is used"),
        ("worker --broker mqtt://a:secret@b --broker mqtt://c", "and not mqtt://...@b"),
        ("replay --gracedb=", "--gracedb is empty"),
        ("replay --gwosc http://a", "--gwosc has no effect without --event"),
        ("replay --gracedb-group CBC", "--gracedb-group has no effect without --gracedb"),
        ("refactorizer --no-refactorize --drift-threshold .1", "with --no-refactorize"),
        ("factorize --scheduler a --threads 2", "--threads has no effect with --scheduler"),
        ("factorize --scheduler a --no-dask", "--no-dask has no effect with --scheduler"),
        ("run --frames H1=a --speed 2", "--speed has no effect without --play or --simulate"),
        ("run --frames H1=a --start 0", "--start has no effect"),
        ("ingest --frames H1=a --inject time=1", "--inject has no effect without --simulate"),
        ("run --play a --duration 9", "--duration has no effect without --simulate"),
        ("run --simulate --end 9", "--end has no effect without --play"),
        ("run --simulate --segments a", "--segments has no effect with --simulate"),
        ("run --broker mqtt://a --broker-port 1", "--broker-port has no effect with --broker"),
        ("demo --http 80", "--http has no effect without --live"),
        ("bank check --sketch 0 --shortlist 4", "--shortlist has no effect with --sketch 0"),
        ("reproduce --only saving --wide-bank a", "--wide-bank has no effect unless --only"),
    ],
)
def test_an_option_that_goes_unused_gets_one_warning(line, warning, caplog):
    parsed(line)
    (message,) = caplog.messages
    assert warning in message


@pytest.mark.parametrize(
    "line",
    [
        "replay --stride 2 --stride 4/2 --report --report --vetoes a --vetoes b",
        "replay --span 100 --dask --threads 2 --gracedb http://a --gracedb-group CBC",
        "replay --dask --scheduler a --span 100 --skymap --alert-far 1",
        "run --simulate --speed 2 --start 5 --duration 9 --inject time=1 --broker-port 1",
        "run --play a --speed 2 --start 5 --end 9 --segments a",
        "demo --live --http 80",
    ],
)
def test_options_that_are_used_get_none(line, caplog):
    parsed(line)
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("line", "toml", "warning"),
    [
        ("replay", "snr-threshold = 5\nsnr_threshold = 6", "the later, snr_threshold, is used"),
        ("replay", "[replay]\nreport = true\nno-report = true", "report and no-report set"),
        ("replay", "[replay]\nseed = 1\n[Replay]\nseed = 2", "seed and seed set"),
        ("replay", "gwosc = 'http://a'", "--gwosc has no effect"),
        ("replay", "gracedb-group = 'CBC'", "--gracedb-group has no effect"),
        ("run --frames H1=a", "[run]\nduration = 9", "--duration has no effect"),
        ("run --frames H1=a --duration 8", "duration = 9", "--duration has no effect"),
        ("run --simulate", "[run]\nframes = 'H1=a'", "frames has no effect with --simulate"),
        ("replay --factors f", "[replay]\nbank = 'b'", "bank has no effect with --factors"),
        ("replay", "# span = 100", "the file sets no option"),
        # These keys serve another command.
        ("run --frames H1=a", "duration = 9\nspan = 100", None),
        ("replay", "gracedb-group = 'CBC'\n[run]\ngracedb = 'http://a'", None),
        ("replay --factors f", "bank = 'b'\napproximant = 'TaylorF2'", None),
        ("replay --seed 3", "seed = 1\nstride = 1\n[replay]\nstride = 2", None),
    ],
)
def test_keys_of_the_file_that_go_unused(line, toml, warning, caplog):
    parsed(line, toml)
    assert len(caplog.messages) == (1 if warning else 0)
    assert (warning or "") in caplog.text


def test_which_key_of_the_file_is_used():
    toml = "f_lower = 30\nf-lower = 31\nno-report = true\n[replay]\nseed = 1\n[REPLAY]\nk = 2"
    args = parsed("replay", toml)
    assert (args.f_lower_hz, args.report, args.seed, args.k) == (31, False, 1, 2)
    assert parsed("run --play a", "frames = 'H1=a'").frames is None
    assert parsed("run", "simulate = true").simulate == DESIGN


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ("a = " + "[" * 50_000 + "]" * 50_000, "more than 100 levels of nesting"),
        ("a = " + "{a=" * 50_000 + "1" + "}" * 50_000, "more than 100 levels of nesting"),
        ("[" + "a." * 50_000 + "a]", "more than 100 levels of nesting"),
        ("'a'." * 5_000 + "a = 1", "more than 100 levels of nesting"),
        ("seed = " + "9" * 5000, "not valid TOML"),
        ("seed = 0x" + "f" * 5000, "64 bits"),
        ('bank = "a\\u0000"', "NUL"),
        ("psd = {H1 = 'a'}", "psd is an option, which takes a value or a list and not a table"),
        ("stride = [1]", "stride takes a number or a string, not a list"),
        ("report = 'false'", "true or false, without quotes"),
    ],
    ids=lambda text: text[:16],
)
def test_a_file_is_refused_with_its_cause(toml, cause, cli):
    Path("c.toml").write_text(toml)
    assert cause in cli("replay", "--config", "c.toml", status=2)


def test_brackets_in_strings_and_comments_are_no_nesting():
    noise = "[." * 200
    toml = f"# {noise}\nbank = '{noise}'\nout = \"\\\"{noise}\"\nevent = '''\n{noise}'''"
    assert parsed("replay", toml).event == noise


@pytest.mark.parametrize(
    ("line", "specs", "rest"),
    [
        ("replay --approximant TaylorF2 a.h5 frames", ["TaylorF2"], ["a.h5", "frames"]),
        ("replay a.h5 --approx TaylorF2 b.h5", ["TaylorF2"], ["a.h5", "b.h5"]),
        (f"replay --approximant {' '.join(RANGES)} frames", RANGES, ["frames"]),
        ("replay --approximant A:mtotal<4 B a.h5", ["A:mtotal<4", "B"], ["a.h5"]),
        ("replay --approximant A:mtotal<4 H1:there", ["A:mtotal<4"], ["H1:there"]),
        ("factorize --approximant TaylorF2 b.hdf --out f", ["TaylorF2"], ["b.hdf"]),
        (f"bank check --approximant {' '.join(RANGES)} b.hdf", RANGES, ["b.hdf"]),
    ],
)
def test_approximants_leave_the_files_that_follow_them(line, specs, rest):
    Path("H1:there").touch()
    args = parsed(line)
    assert args.approximant == specs
    assert (args.files if args.command == "replay" else [args.bank]) == list(map(Path, rest))


def test_approximants_and_psds_pass_from_the_file_through_run_to_the_refactorizer():
    assert parsed("run", "approximant = 'TaylorF2'").approximant == ["TaylorF2"]
    args = parsed("run", f"approximant = {RANGES}\npsd = ['H1=a', 'L1=b']")
    flags = config.as_flags(vars(args), build_parsers()[1]["refactorizer"])
    child = parse(["refactorizer", *flags])
    assert child.approximant == RANGES and child.psd == ["H1=a", "L1=b"]


def test_a_bank_is_placed_with_ranges_of_approximants(cli, caplog):
    region = "--min-mass", 40, "--max-mass", 50, "--max-spin", 0, "--uncovered", 0.2
    specs = "--approximant", "IMRPhenomD:mtotal<90", "IMRPhenomXAS:else"
    cli("bank", "place", *region, *specs, "--max-neutron-star-spin", 0, "--out", "placed.hdf")
    bank = load_bank(Path("placed.hdf"))
    expected = np.where(bank.mass1 + bank.mass2 < 90, "IMRPhenomD", "IMRPhenomXAS")
    assert bank.approximant.tolist() == expected.tolist() and len(set(expected)) == 2
    assert "--max-neutron-star-spin has no effect" in caplog.text


def test_each_detector_gets_its_own_psd_from_the_command_and_from_python(cli, strain, caplog):
    frequencies, design = load_curve(DESIGN)
    np.savetxt("loud.txt", np.column_stack([frequencies, 9 * design]))
    series = {"H1": strain, "L1": 3 * (strain - oracle.noise(20, 1) + oracle.noise(20, 2))}
    files = [write_strain(f"{d}.h5", series[d], channel=f"{d}:X") for d in series]
    psds = {"H1": DESIGN, "L1": Path("loud.txt"), "V1": "AdvVirgo"}
    flags = [f"--psd={detector}={psd}" for detector, psd in psds.items()]
    common = "--bank", "bank.hdf", "--no-report", "--no-refactorize", "--out", "out"
    cli("replay", *common, *flags, "--approximant", "IMRPhenomD", *files)
    in_memory = {detector: (samples, GPS, RATE) for detector, samples in series.items()}
    from_python = find_candidates(in_memory, bank="bank.hdf", psd=psds, refactorize=False)
    for events in (read_events(Path("out")), from_python):
        seen = max(events, key=lambda event: event["network_snr"])["detectors"]
        assert seen["H1"]["snr"] == pytest.approx(18, abs=3)
        assert seen["L1"]["snr"] == pytest.approx(18, abs=3)
    with h5py.File("out/triggers.hdf") as file:
        sigmasq = {detector: file[detector]["sigmasq"][()].max() for detector in series}
    assert sigmasq["H1"] / sigmasq["L1"] == pytest.approx(9, rel=0.1)
    assert caplog.text.count("the PSD for V1 has no effect") == 2


SIMULATE = "simulate --out frames --duration 4 --detectors H1"
RUN = "run --bank bank.hdf --broker-port 0"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"replay h.h5 --psd {DESIGN} --psd AdvVirgo", "--psd is given twice"),
        (f"factorize --out f --psd {DESIGN} --psd AdvVirgo", "--psd is given 2 times"),
        (f"bank check --psd {DESIGN} --psd AdvVirgo", "check takes one PSD"),
        (f"bank place --out f --psd {DESIGN} --psd AdvVirgo", "place takes one PSD"),
        (f"{SIMULATE} --psd {DESIGN} --psd AdvVirgo", "simulate takes one PSD"),
        ("factorize a.hdf --approximant TaylorF2 b.hdf", "unrecognized arguments: b.hdf"),
        ("replay h.h5 --stride fast", "'fast' is not a number"),
        ("replay h.h5 --far-threshold 1/0", "divides by zero"),
        ("replay h.h5 --snr-threshold nan", "'nan' is not a number"),
        (f"replay h.h5 --threads {'9' * 400}", "is too large"),
        (f"replay h.h5 --start {GPS + 9} --end {GPS + 2}", "must come before --end"),
        ("replay h.h5 --bank bank.hdf --out h.h5", "cannot be written"),
        (f"replay h.h5 --bank bank.hdf --out {'x' * 300}", "too long"),
        ("simulate --duration 1 --out h.h5", "cannot be written"),
        (f"{SIMULATE} --psd H1=AdvVirgo", "one PSD for all detectors"),
        ("bank check bank.hdf --min-mass 500", "--max-mass are the bank's"),
        (f"{SIMULATE} --seed -1", "seed is -1"),
        (f"{SIMULATE} --start {2**31 - 2}", "duration is 4"),
        (f"{SIMULATE} --line time=1,frequency=1500", "a line's frequency is 1500"),
        (f"{SIMULATE} --gap time=1,5,duration=2", "'5' is not KEY=VALUE"),
        (f"{SIMULATE} --glitch time=1,detector=H1,snr=1e308", "snr must be finite, and at most"),
        (f"{RUN} --simulate --frames H1=a", "but has --frames and --simulate"),
        (f"{RUN} --simulate --duration -5", "duration is -5"),
        (f"{RUN} --simulate --drift time=1,psd=absent.txt", "absent.txt: no such file"),
        (f"{RUN} --simulate --out h.h5", "cannot be written"),
        (f"{RUN} --simulate --http 127.0.0.1:{'9' * 5000}", "a port up to 65535"),
        ("worker --projection gaussian --k 99999", "k is 99999"),
        ("worker --broker mqtt://a..b", "must be mqtt://HOST:PORT"),
        ("worker --broker mqtts://127.0.0.1 --broker-ca absent.pem", "absent.pem: no such file"),
        ("broker --broker-port 70000", "between 0 and 65535"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_refusal_is_one_line_with_the_true_cause(line, cause, cli, strain):
    write_strain("h.h5", strain)
    assert cause in cli(*line.split(), status=2)


@pytest.mark.parametrize(
    ("option", "warning"),
    [
        ("--glitch time=1400000002,detector=H1", "outside the simulated time, 0 to 4 s"),
        ("--line time=4,frequency=60", "outside the simulated time"),
        ("--gap time=-9,duration=2", "outside the simulated time"),
        ("--gap time=1,duration=0", "its duration is not positive"),
        ("--gap time=1,duration=1,time=2", "time is given more than once: 2 is used"),
        ("--drift time=1,below=60", "no effect without factor or psd"),
        ("--inject time=2,mass1=60,mass2=60,snr=9,distance=900", "snr has no effect with distance"),
        ("--start 1000.5", "starts on a whole second, so --start is 1000"),
        ("--line time=-5,frequency=60 --gap time=-1,duration=2", None),
    ],
)
def test_simulated_events_that_leave_no_mark(option, warning, cli, caplog):
    cli(*SIMULATE.split(), *option.split())
    assert len(caplog.messages) == (1 if warning else 0)
    assert (warning or "") in caplog.text


@pytest.mark.parametrize(
    ("line", "variables", "warning"),
    [
        ("--broker mqtt://a", {"": "mqtt://b"}, "$STREAM_RP_BROKER has no effect"),
        ("--broker mqtt://me@a --broker-username you", {}, "--broker-username has no effect"),
        ("--broker mqtt://me:secret@a", {"_PASSWORD": "secret2"}, "_PASSWORD has no effect"),
        ("", {"_PASSWORD": "secret"}, "password has no effect without --broker-username"),
        ("", {"_USER": "me"}, "$STREAM_RP_BROKER_USER has no effect"),
        ("--broker mqtts://a --broker-key k", {}, "no effect without --broker-cert"),
        ("--broker mqtt://a", {"": "mqtt://a", "_USERNAME": "me", "_PASSWORD": "secret"}, None),
    ],
)
def test_credentials_and_variables_that_go_unused(line, variables, warning, monkeypatch, caplog):
    for ending, value in variables.items():
        monkeypatch.setenv(f"STREAM_RP_BROKER{ending}", value)
    BrokerAddress.from_args(parsed(f"worker {line}"))
    assert len(caplog.messages) == (1 if warning else 0)
    assert (warning or "") in caplog.text and "secret" not in caplog.text


def test_the_advice_on_simulating_with_two_psds_works():
    args = parsed("simulate --drift time=-1,detector=H1,psd=AdvVirgo")
    simulator = Simulator(sources.scene(args, None, 4, seed=0))
    at_hz = np.array([30.0, 100.0])
    for detector, model in {"H1": "AdvVirgo", "L1": DESIGN}.items():
        expected = Curve(*load_curve(model)).at(at_hz)
        np.testing.assert_allclose(simulator.curve_at(detector, 0).at(at_hz), expected, rtol=1e-6)


def test_a_bad_variable_is_named_and_the_advice_on_passwords_works(monkeypatch):
    monkeypatch.setenv("STREAM_RP_BROKER", "mqtt://me:a/b@host")
    with pytest.raises(InputError, match=r"^\$STREAM_RP_BROKER must be .* %2F"):
        BrokerAddress.from_args(parsed("worker"))
    monkeypatch.setenv("STREAM_RP_BROKER", "mqtt://me:a%2Fb@host")
    assert BrokerAddress.from_args(parsed("worker")).password == "a/b"


def test_warnings_reach_standard_error_but_never_before_a_refusal():
    command = *SIMULATE.split(), "--seed", 1, "--seed", 2
    done = in_own_process(*command)
    assert done.returncode == 0 and "stream-rp: warning: --seed is given more" in done.stderr
    refused = in_own_process(*command, "--out", "bank.hdf")
    assert refused.returncode == 2 and len(refused.stderr.splitlines()) == 1


def test_a_name_that_the_locale_cannot_write_is_refused_with_advice_that_works(monkeypatch):
    Path("c.toml").write_text('out = "r\\u00e9sultats"')
    command = "simulate", "--duration", 1, "--config", "c.toml"
    monkeypatch.setenv("PYTHONUTF8", "0")
    monkeypatch.setenv("LC_ALL", "C")
    assert "set LC_ALL=C.UTF-8" in in_own_process(*command).stderr
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    assert in_own_process(*command).returncode == 0


def test_run_warns_once_and_not_again_through_its_services(lab):
    unused = "--end", 5, "--gracedb-group", "CBC", "--gap", "time=900,duration=1"
    simulated = "--simulate", "--detectors", "H1", "--duration", 600, "--psd", DESIGN
    run = lab.service(*RUN.split(), *simulated, *unused, env={"STREAM_RP_BROKER_USER": "me"})
    until(lambda: run.popen.poll() is not None or run.log.count(" connected to ") >= 5)
    assert run.stop() == 0
    for warning in ("--end has no", "--gracedb-group has no", "lies outside", "_USER has no"):
        assert run.log.count(warning) == 1


SILENCE = {"H1": (np.zeros(RATE), GPS, RATE)}


@pytest.mark.parametrize(
    ("strain", "arguments", "cause"),
    [
        (None, {}, "give strain, run or event"),
        ([3], {}, "strain must be a name or a path, not 3"),
        (np.zeros(9), {}, "whose samples these are"),
        ({"H1": 1, 2: 1}, {}, "strain has the key 2"),
        ({"H1": (["a"], GPS, RATE)}, {}, "could not convert"),
        ({"H1": (np.ones(9, complex), GPS, RATE)}, {}, "complex"),
        ({"H1": (np.ones(9), None, RATE)}, {}, "start_gps, rate_hz"),
        ({"H1": (np.ones(9), np.nan, RATE)}, {}, "from GPS nan"),
        ({"H1": (np.ones(9), 1e30, RATE)}, {}, "from GPS 1e+30"),
        ({"H1": (np.ones(9), GPS, np.nan)}, {}, "nan Hz"),
        (SILENCE, {"snr_threshold": "5"}, "snr_threshold must be a number, not '5'"),
        (SILENCE, {"snr_threshold": 10**400}, "too large"),
        (SILENCE, {"refactorize": "false"}, "must be True or False"),
        (SILENCE, {"group_size": 2.5}, "must be a whole number"),
        (SILENCE, {"seed": np.nan}, "must be a whole number"),
        (SILENCE, {"threads": -1}, "threads is -1"),
        (SILENCE, {"bank": "\ud800"}, "cannot be a file's name"),
        (SILENCE, {"bank": 3}, "bank: it must be a name or a path"),
        (SILENCE, {"psd": np.ones(9)}, "psd must be a name or a path"),
        (SILENCE, {"psd": {"X1": DESIGN}}, "psd has the key 'X1'"),
        (SILENCE, {"psd": {"H1": None}}, "psd['H1'] must be a name or a path"),
        (SILENCE, {"out": "bank.hdf"}, "cannot be written"),
        (SILENCE, {"out": "x" * 300}, "too long"),
    ],
)
def test_find_candidates_refuses_with_the_cause(strain, arguments, cause):
    with pytest.raises(InputError) as refusal:
        find_candidates(strain, **{"bank": "bank.hdf", **arguments})
    assert cause in str(refusal.value)


def test_find_candidates_obeys_a_mask_and_takes_numpy_numbers(strain, caplog):
    hidden = np.abs(np.arange(len(strain)) / RATE - MERGER) < 1
    loudest = []
    for samples in (strain, np.ma.array(strain, mask=hidden)):
        events = find_candidates(
            {"H1": (samples, GPS, RATE)},
            bank="bank.hdf",
            psd=DESIGN,
            snr_threshold=np.float32(5),
            group_size=np.int64(8),
            refactorize=np.False_,
            drift_threshold=0.1,
        )
        loudest.append(max((event["network_snr"] for event in events), default=0))
    assert loudest[0] > 15 and loudest[1] < 7
    assert "drift_threshold has no effect" in caplog.text


TOML = b"""# A search
bank = "bank.hdf"
channel = ["H1:STRAIN", 'L1:STRAIN']
far-threshold = "1/3600"
start = 2015-09-14T09:50:45Z
replay.no-report = true
[run]
frames = \"""H1=/frames\"""
workers = 0x2
stride = 0.5
"""
PARSER, COMMANDS = build_parsers()
KEYS = sorted(option.option_strings[-1][2:] for option in COMMANDS["run"].options)
VALUES = st.recursive(
    st.sampled_from(["true", "nan", "-inf", "1e999", "0", "-1", "07:32:00", "9999-12-31", "'1/0'"])
    | st.integers().map(str)
    | st.floats().map(str)
    | st.text("1/.e-=:H a", max_size=6).map(repr),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | inner.map(lambda item: f"{{a = {item}}}")
    ),
    max_leaves=4,
)
LINES = st.builds("{} = {}".format, st.sampled_from(KEYS), VALUES) | st.sampled_from(
    ["[run]", "[replay]", "[[run]]", "[run.a]"]
)


def check_settings(args):
    with contextlib.suppress(InputError):
        for kind in (FactorSettings, SearchSettings, WaitSettings, AlertSettings):
            options.from_args(kind, args)
        options.threads(args)
        options.workers(args)


@capped
@SEEDED
@given(
    mutations(TOML, tokens=(b"[[", b"]", b"'''", b"a.", b"\\u0000"))
    | st.lists(LINES, max_size=4).map(lambda lines: "\n".join(lines).encode())
)
def test_the_configuration_file_survives_fuzzing(content):
    def read(path):
        args = PARSER.parse_args(["run", "--config", str(path)])
        config.fill_in(args, COMMANDS)
        return args

    if args := read_or_refused(read, content):
        check_settings(args)


def texts(*samples, tokens=()):
    """Draw what a command line can hold: any bytes but NUL."""
    changed = mutations(*(sample.encode() for sample in samples), tokens=tokens).map(os.fsdecode)
    return (changed | st.text(max_size=12)).map(lambda text: text.replace("\0", ""))


EVENTS = {
    "--inject": (Injection, "time=6,mass1=30,mass2=25,snr=15,spin1z=0.1"),
    "--glitch": (Glitch, "time=4,detector=H1,snr=500"),
    "--drift": (Drift, "time=1,factor=10,below=60"),
    "--line": (Line, "time=1,frequency=73,amplitude=1e-22"),
    "--gap": (Gap, "time=1,duration=2,detector=L1"),
}


@capped
@SEEDED
@given(st.sampled_from(sorted(EVENTS)), st.data())
def test_key_value_options_survive_fuzzing(flag, data):
    kind, sample = EVENTS[flag]
    text = data.draw(texts(sample, tokens=(b",time=", b",approximant=", b"1e-300", b"1e12")))
    with contextlib.suppress(InputError):
        assert np.isfinite(sources.parse_event(kind, flag, text, 100).time)


NUMERIC = [
    option.option_strings[0]
    for option in COMMANDS["run"].options
    if option.type in (options.number, options.integer, options.gps_time)
]


@capped
@SEEDED
@given(st.sampled_from(NUMERIC), texts("1/60", "2", "0.5", "2015-09-14T09:50:45+02:00"))
def test_numbers_survive_fuzzing(flag, text):
    with contextlib.suppress(InputError):
        check_settings(PARSER.parse_args(["run", f"{flag}={text}"]))


@capped
@SEEDED
@given(texts("mqtt://me:word@127.0.0.1:1883", "mqtt://[::1]:1/", "[::1]:8750", "localhost:80"))
def test_addresses_survive_fuzzing(text):
    """They are only parsed. Nothing is looked up, bound or connected to."""
    with contextlib.suppress(InputError):
        assert 0 <= split_address(text)[1] < 2**16
    with contextlib.suppress(InputError):
        broker = BrokerAddress.from_args(PARSER.parse_args(["worker", f"--broker={text}"]))
        assert broker.host and 0 < broker.port < 2**16
