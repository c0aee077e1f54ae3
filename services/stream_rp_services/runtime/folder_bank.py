"""The bank that a daemon's folder belongs to. Its triggers and candidates name rows of it."""

import logging
from pathlib import Path
from typing import TypedDict

from stream_rp.bank.table import Bank
from stream_rp.errors import InputError
from stream_rp.io.banks import built_in_bank
from stream_rp.io.damage import is_damage
from stream_rp.io.factors_hdf import factors_bank
from stream_rp.io.layout import STATE
from stream_rp.settings import FactorSettings
from stream_rp_services.runtime.state import read_state, write_state

_log = logging.getLogger(__name__)
_NAME = "bank.json"


class _Templates(TypedDict):
    digest: str
    count: int


def require_bank(out: Path, bank: Bank) -> None:
    """Refuse to go on in a folder that was made with another bank."""
    if refusal := other_bank(out, bank):
        raise InputError(refusal)


def as_in_folder(out: Path, bank: Bank) -> Bank:
    """Return one of the package's banks as far as it went when a folder was made with it.

    The ids of early warnings count on from the bank's length, so a folder's bank cannot grow.
    """
    stored = _stored(out)
    if stored is None or stored["count"] >= len(bank) or not _begins(bank, stored):
        return bank
    _log.warning(
        "%s goes on with the %d templates that it was made with. A new --out would have %d",
        *(out, stored["count"], len(bank)),
    )
    return bank.take(slice(stored["count"]))


def _begins(bank: Bank, stored: _Templates) -> bool:
    return stored == _templates(bank.take(slice(stored["count"])))


def note_bank(out: Path, bank: Bank) -> None:
    """Make the folder this bank's."""
    write_state(out / STATE / _NAME, _templates(bank))


def other_bank(out: Path, bank: Bank) -> str | None:
    """Return the refusal of a folder that was made with another bank."""
    stored = _stored(out)
    if stored is None or stored == _templates(bank):
        return None
    remedy = (
        "--bank bbh" if _begins(built_in_bank("bbh"), stored) else "the bank that it was made with"
    )
    return (
        f"{out}: it holds a search with another bank, of {stored['count']} templates. "
        f"Give {remedy} to go on with it, or another --out"
    )


def _stored(out: Path) -> _Templates | None:
    """Return what `events` has noted, or else what the refactorizer's files hold."""
    if noted := read_state(out / STATE / _NAME, _Templates):
        return _Templates(digest=noted["digest"], count=noted["count"])
    for path in sorted((out / STATE / "factors").glob("[!.]*.hdf")):
        try:
            return _templates(factors_bank(path))
        except InputError as error:
            # The refactorizer sets a damaged file aside, and deletes one that it has replaced.
            if path.exists() and not is_damage(error):
                raise
    return None


def _templates(bank: Bank) -> _Templates:
    """Describe a bank, but for where its templates start, which may be changed."""
    return _Templates(
        digest=bank.starting_from(FactorSettings.f_upper_hz).digest(), count=len(bank)
    )
