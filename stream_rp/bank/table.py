"""The parameters of a template bank, and the choice of a waveform model for each of its rows."""

import ast
import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError

_INSPIRAL_ONLY_BELOW_MSUN = 4.0
"""Below this total mass the last stable orbit lies above 1100 Hz, so the merger is out of band."""
_TAYLOR_F2 = ("taylorf2", "taylorf2threepointfivepn", "spatmplt")
"""Names of one model. SPAtmplt is PyCBC's own code for it."""
IN_PLANE = ("spin1x", "spin1y", "spin2x", "spin2y")
_BOUNDS = {
    "mass1": (0.05, 1e4),
    "mass2": (0.05, 1e4),
    "spin1z": (-1.0, 1.0),
    "spin2z": (-1.0, 1.0),
    "lambda1": (0.0, 1e6),
    "lambda2": (0.0, 1e6),
    "f_lower": (0.0, 900.0),
    **dict.fromkeys(IN_PLANE, (-1.0, 1.0)),
}
"""Wide choices, which are there to catch wrong units and columns that have slipped."""


@dataclass(frozen=True)
class Bank:
    """One array per parameter, in the order of the rows of the bank file.

    Masses are in the detector frame, in solar masses, with ``mass1 >= mass2``. `f_lower` is in Hz
    and zero where the file has none.
    """

    mass1: Array
    mass2: Array
    spin1z: Array
    spin2z: Array
    lambda1: Array
    lambda2: Array
    f_lower: Array
    approximant: Array
    spin1x: Array
    spin1y: Array
    spin2x: Array
    spin2y: Array

    @classmethod
    def from_columns(cls, columns: Mapping[str, Array]) -> "Bank":
        """Check the columns, fill in those that are missing, and put the heavier body first."""
        size = _common_length(columns)
        values = {name: _numbers(name, columns.get(name, np.zeros(size))) for name in _BOUNDS}
        swap = values["mass2"] > values["mass1"]
        for pattern in ("mass{}", "spin{}x", "spin{}y", "spin{}z", "lambda{}"):
            first = values[pattern.format(1)]
            second = values[pattern.format(2)]
            first[swap], second[swap] = second[swap], first[swap]
        names = default_approximant(values["mass1"] + values["mass2"])
        if "approximant" in columns:
            given = np.strings.strip(np.asarray(columns["approximant"], str))
            taylor_f2 = [name for name in set(given.tolist()) if name.lower() in _TAYLOR_F2]
            given = np.where(np.isin(given, taylor_f2), "TaylorF2", given)
            names = np.where(given == "", names, given)
        return cls(**values, approximant=names)

    @classmethod
    def concatenate(cls, banks: Sequence["Bank"]) -> "Bank":
        """Return one bank with the rows of all."""
        return cls(
            **{name: np.concatenate([getattr(bank, name) for bank in banks]) for name in COLUMNS}
        )

    def __len__(self) -> int:
        return len(self.mass1)

    def columns(self) -> dict[str, Array]:
        """Return every column by name."""
        return {name: getattr(self, name) for name in COLUMNS}

    def filled_columns(self) -> dict[str, Array]:
        """Return the columns, without those of in-plane spins unless some row has one."""
        left_out = () if self.precesses.any() else IN_PLANE
        return {name: own for name, own in self.columns().items() if name not in left_out}

    @property
    def precesses(self) -> Array:
        """Which rows have a spin in the orbit's plane."""
        return np.asarray(reduce(np.logical_or, (getattr(self, name) for name in IN_PLANE)))

    @property
    def heaviest(self) -> float:
        """The largest total mass."""
        return float(np.max(self.mass1 + self.mass2))

    def digest(self) -> str:
        """Return a short text that differs between any two banks."""
        digest = hashlib.sha256("".join(self.approximant.tolist()).encode())
        for name, column in self.filled_columns().items():
            if name in _BOUNDS:
                digest.update(np.ascontiguousarray(column, "<f8").tobytes())
        return digest.hexdigest()[:16]

    def take(self, rows: Array | slice) -> "Bank":
        """Return a bank of the given rows."""
        return Bank(**{name: column[rows] for name, column in self.columns().items()})

    def starting_from(self, f_lower_hz: float) -> "Bank":
        """Return this bank with no template starting below `f_lower_hz`."""
        if self.f_lower.min(initial=f_lower_hz) >= f_lower_hz:
            return self
        return replace(self, f_lower=np.maximum(self.f_lower, f_lower_hz))

    def with_approximant(self, specs: str | Sequence[str]) -> "Bank":
        """Return this bank with other waveform models.

        Parameters
        ----------
        specs : str, or sequence of str
            A model's name, or ranges in PyCBC's form ``MODEL:CONDITION``. A row gets the first
            model whose condition it meets. The last condition may be ``else``, or be left out.

        Raises
        ------
        InputError
            If a condition cannot be understood, or if a row meets none.

        Examples
        --------
        >>> bank = Bank.from_columns({"mass1": np.array([1.4, 30]), "mass2": np.array([1.3, 20])})
        >>> bank.with_approximant(["SPAtmplt:mtotal<4", "IMRPhenomXAS:else"]).approximant.tolist()
        ['TaylorF2', 'IMRPhenomXAS']
        """
        names = _models_by_range(self, [specs] if isinstance(specs, str) else specs)
        return Bank.from_columns({**self.columns(), "approximant": names})


COLUMNS = tuple(field.name for field in fields(Bank))


def chirp_mass(mass1: Array | float, mass2: Array | float) -> Array:
    """Return (m1 m2)^(3/5) / (m1 + m2)^(1/5), in the units of the component masses."""
    return np.asarray((mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2)


def default_approximant(total_mass: Array) -> Array:
    """Return the waveform model for rows that name none."""
    return np.where(total_mass < _INSPIRAL_ONLY_BELOW_MSUN, "TaylorF2", "IMRPhenomD")


def _common_length(columns: Mapping[str, Array]) -> int:
    for name in ("mass1", "mass2"):
        if name not in columns:
            raise InputError(f"it has no {name} column, so it is not a template bank")
    size = np.size(columns["mass1"])
    if size == 0:
        raise InputError("the bank has no templates")
    for name in COLUMNS:
        if name in columns and np.shape(columns[name]) != (size,):
            raise InputError(f"column {name} has shape {np.shape(columns[name])}, not {size}")
    return size


def _numbers(name: str, column: Array) -> Array:
    if np.iscomplexobj(column):
        raise InputError(f"column {name} holds complex numbers")
    try:
        values = np.array(column, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"column {name} does not hold numbers") from error
    low, high = _BOUNDS[name]
    wrong = np.flatnonzero(~((values >= low) & (values <= high)))
    if wrong.size:
        row = wrong[0]
        raise InputError(f"row {row} has {name} = {values[row]:g}, outside {low:g} to {high:g}")
    return values


# PyCBC hands a range's condition to `eval`. Here its syntax tree is walked, and only what these
# tables list is evaluated.
_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "minimum", "maximum")
}
_ARITHMETIC: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_COMPARISONS: dict[type[ast.AST], np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_CONNECTIVES: dict[type[ast.AST], np.ufunc] = {
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
    ast.BitXor: np.logical_xor,
}
_DERIVED: dict[str, Callable[[Bank], Array]] = {
    "mtotal": lambda bank: bank.mass1 + bank.mass2,
    "mchirp": lambda bank: chirp_mass(bank.mass1, bank.mass2),
    "eta": lambda bank: bank.mass1 * bank.mass2 / (bank.mass1 + bank.mass2) ** 2,
    "q": lambda bank: bank.mass1 / bank.mass2,
    "chi_eff": lambda bank: (
        (bank.mass1 * bank.spin1z + bank.mass2 * bank.spin2z) / (bank.mass1 + bank.mass2)
    ),
    "primary_mass": lambda bank: bank.mass1,
    "secondary_mass": lambda bank: bank.mass2,
    "spin_pz": lambda bank: bank.spin1z,
    "spin_sz": lambda bank: bank.spin2z,
    "spin1_a": lambda bank: np.linalg.norm([bank.spin1x, bank.spin1y, bank.spin1z], axis=0),
    "spin2_a": lambda bank: np.linalg.norm([bank.spin2x, bank.spin2y, bank.spin2z], axis=0),
}
"""What PyCBC's WaveformArray derives from spins and masses, under its names."""


def _models_by_range(bank: Bank, specs: Sequence[str]) -> Array:
    """Return each row's model."""
    names = np.full(len(bank), "", object)
    for position, spec in enumerate(specs, 1):
        model, _, condition = (part.strip() for part in spec.partition(":"))
        try:
            if not model:
                raise InputError("it names no model")
            if condition.lower() not in ("", "else"):
                rows = (names == "") & _rows_that_meet(condition, bank)
            elif position == len(specs):
                rows = names == ""
            else:
                raise InputError("only the last may lack a condition such as mtotal<4")
        except InputError as error:
            raise InputError(f"approximant {spec[:80]!r}: {error}") from error
        names[rows] = model
    if (uncovered := np.flatnonzero(names == "")).size:
        row = uncovered[0]
        raise InputError(
            f"no approximant's range covers {uncovered.size} of the templates, such as row {row} "
            f"with masses {bank.mass1[row]:.4g} and {bank.mass2[row]:.4g}; "
            "add a last one such as IMRPhenomD:else"
        )
    return names


def _rows_that_meet(condition: str, bank: Bank) -> Array:
    if ":" in condition:
        raise InputError("give each range as a value of its own")
    try:
        # Python's parser warns of some text that it goes on to accept, such as "4and".
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(condition, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError("its condition is not an expression such as mtotal<4") from error
    limits.require_at_most(_depth(tree), limits.NESTING, "levels of nesting")
    with np.errstate(all="ignore"):
        return _truth(tree, bank)


def _depth(tree: ast.AST) -> int:
    depth = 0
    level = [tree]
    while level:
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        depth += 1
    return depth


def _truth(node: ast.expr, bank: Bank) -> Array:
    """Evaluate a part of a condition that must be true or false."""
    match node:
        case ast.Compare(left, operators, others) if all(
            type(operator) in _COMPARISONS for operator in operators
        ):
            sides = [_number(side, bank) for side in (left, *others)]
            links = (
                _COMPARISONS[type(operator)](sides[n], sides[n + 1])
                for n, operator in enumerate(operators)
            )
            return np.asarray(reduce(np.logical_and, links))
        case ast.BoolOp(operator, parts):
            truths = (_truth(part, bank) for part in parts)
            return np.asarray(reduce(_CONNECTIVES[type(operator)], truths))
        case ast.BinOp(left, operator, right) if type(operator) in _CONNECTIVES:
            return np.asarray(_CONNECTIVES[type(operator)](_truth(left, bank), _truth(right, bank)))
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return ~_truth(operand, bank)
    raise InputError(f"{ast.unparse(node)[:40]} is not a comparison such as mtotal<4")


def _number(node: ast.expr, bank: Bank) -> Array:
    """Evaluate a part of a condition that must be a number."""
    match node:
        case ast.Constant(int() | float() as value) if abs(value) < 1e300:
            return np.asarray(float(value))
        case ast.Name(name) if name in _BOUNDS:
            return bank.columns()[name]
        case ast.Name(name) if name in _DERIVED:
            return _DERIVED[name](bank)
        case ast.Name(name):
            raise InputError(f"{name} is none of {', '.join([*_BOUNDS, *_DERIVED])}")
        case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
            return np.asarray(_ARITHMETIC[type(sign)](_number(operand, bank)))
        case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
            return np.asarray(
                _ARITHMETIC[type(operator)](_number(left, bank), _number(right, bank))
            )
        case ast.BinOp(_, operator, _) if type(operator) in _CONNECTIVES:
            raise InputError("put each comparison in brackets, as in (mtotal>4) & (mchirp<5)")
        case ast.Call(ast.Name(name), arguments, []) if (
            name in _FUNCTIONS and len(arguments) == _FUNCTIONS[name].nin
        ):
            return np.asarray(_FUNCTIONS[name](*(_number(part, bank) for part in arguments)))
    raise InputError(
        f"a condition may hold only parameters, numbers, + - * / ** and {', '.join(_FUNCTIONS)}"
    )
