"""Many injections, stored by column. An `Injection` is made only when it is asked for."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from functools import cached_property
from typing import Any, overload

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.simulation.draw_record import Draws
from stream_rp.simulation.signals import (
    ORDERS,
    Injection,
    TunedInjection,
    column,
    default_models,
    leads_s,
)

DEFAULTS: dict[str, Any] = {
    own.name: None if own.default is MISSING else own.default for own in fields(Injection)
}
"""Each parameter of an injection, and its value where none is given."""
_MOST_ORDERS = 32
"""So many different values cannot all be post-Newtonian orders."""


class InjectionSet(Sequence[Injection]):
    """The rows of some columns, each of which has `count` values or one for all.

    A column that is no parameter of an `Injection` is a further argument of its waveform.

    Raises
    ------
    InputError
        If a row is no valid injection.
    """

    def __init__(
        self, columns: Mapping[str, Array], count: int, draws: Draws | None = None
    ) -> None:
        self.draws = draws
        """How the rows were drawn, if that is known. It changes no signal."""
        self._count = count
        self._columns = {name: _compact(values) for name, values in columns.items()}
        self._columns["approximant"] = self._models()
        for row in self.extremes(np.arange(count)):
            self[row]

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, row: int) -> Injection: ...
    @overload
    def __getitem__(self, row: slice) -> list[Injection]: ...
    def __getitem__(self, row: int | slice) -> Injection | list[Injection]:
        if isinstance(row, slice):
            return [self[own] for own in range(self._count)[row]]
        row = range(self._count)[row]
        values = {name: self.values(name).item(row) for name in self._columns}
        options = tuple((name, values.pop(name)) for name in sorted(values.keys() - DEFAULTS))
        try:
            for name, value in (*values.items(), *options):
                if not isinstance(value, str) and not np.isfinite(value):
                    raise InputError(f"its {name} is {value}")
            if values["distance"] <= 0:
                raise InputError(f"its distance is {values['distance']}")
            options = tuple((name, value) for name, value in options if value != "")
            return TunedInjection(**values, options=options) if options else Injection(**values)
        except InputError as error:
            raise InputError(f"injection {row}: {error}") from error

    def __repr__(self) -> str:
        return f"InjectionSet({self._count} rows, digest {self._digest})"

    def values(self, name: str) -> Array:
        """Return a parameter of every row, or their `lead_s`. The array is not to be changed."""
        if name == "lead_s":
            return self._leads_s
        values = self._columns[name] if name in self._columns else DEFAULTS[name]
        return np.broadcast_to(values, self._count)

    def columns(self, rows: Array) -> dict[str, Array]:
        """Return some rows of the parameters that are set."""
        return {name: self.values(name)[rows] for name in self._columns}

    def extremes(self, rows: Array) -> list[int]:
        """Return those of some rows that lie at the edges of what each model is asked for.

        A range that holds them holds all.
        """
        found: set[int] = set()
        models = self.values("approximant")[rows]
        for model in dict.fromkeys(models.tolist()):
            own = rows[models == model]
            for values in self._measures(own):
                found.update(own[[values.argmin(), values.argmax()]].tolist())
            for name in self._columns.keys() & ORDERS:
                _, firsts = np.unique(self.values(name)[own], return_index=True)
                found.update(own[firsts[:_MOST_ORDERS]].tolist())
            # The first row is seen to at once, so that a column of wrong names is soon refused.
            self[int(own[0])]
            found.add(int(own[0]))
        return sorted(found)

    def _measures(self, rows: Array) -> Iterator[Array]:
        """Yield the columns that vary, and what else a model's limits are set in."""
        for values in self._columns.values():
            if values.ndim and values.dtype.kind == "f":
                yield values[rows]
        mass1, mass2, f_lower = (self.values(name)[rows] for name in ("mass1", "mass2", "f_lower"))
        with np.errstate(all="ignore"):
            measures = [np.abs(np.log(mass1 / mass2)), mass1 + mass2, (mass1 + mass2) * f_lower]
            for body in "12":
                measures.append(sum(self.values(f"spin{body}{axis}")[rows] ** 2 for axis in "xyz"))
        yield from measures
        yield self._leads_s[rows]

    def _models(self) -> Array:
        """Return the column of models, with the default in the rows that name none."""
        named = self.values("approximant")
        if (lacking := named == "").any():
            defaults = default_models({name: self.values(name) for name in DEFAULTS})
            named = np.where(lacking, defaults, named)
        return _compact(named)

    @cached_property
    def _leads_s(self) -> Array:
        with np.errstate(all="ignore"):
            return leads_s(*map(self.values, ("mass1", "mass2", "f_lower")))

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for name, values in sorted(self._columns.items()):
            is_text = values.dtype.kind == "O"
            digest.update(name.encode())
            digest.update("\n".join(values.flat).encode() if is_text else values.tobytes())
        return digest.hexdigest()[:16]


column.register(InjectionSet, InjectionSet.values)


@dataclass(frozen=True)
class PackedInjections:
    """Any injections, in a form that `io.packed` stores."""

    columns: dict[str, Array] = field(default_factory=dict)
    rows: int = 0
    draws: Draws | None = None

    @classmethod
    def of(cls, injections: Sequence[Injection]) -> "PackedInjections":
        """Take a set, with its draws, or a list."""
        if not injections:
            return cls()
        columns = columns_at(injections, np.arange(len(injections)))
        plain = without_objects({name: _compact(own) for name, own in columns.items()})
        return cls(plain, len(injections), draws_of(injections))

    def unpacked(self) -> Sequence[Injection]:
        """Return the injections."""
        return InjectionSet(self.columns, self.rows, self.draws) if self.rows else ()


def without_objects(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Return columns whose texts lie in the arrays themselves, so that they can be stored."""
    return {
        name: own.astype(str) if own.dtype.kind == "O" else own for name, own in columns.items()
    }


def draws_of(injections: Sequence[Injection]) -> Draws | None:
    """Return how any injections were drawn, if that is known."""
    return injections.draws if isinstance(injections, InjectionSet) else None


def columns_at(injections: Sequence[Injection], rows: Array) -> dict[str, Array]:
    """Return some rows of any injections as columns, with all parameters of `Injection`."""
    if isinstance(injections, InjectionSet):
        return {name: injections.values(name)[rows] for name in DEFAULTS} | injections.columns(rows)
    chosen = [injections[row] for row in rows]
    columns = {name: np.array([getattr(own, name) for own in chosen]) for name in DEFAULTS}
    options = [dict(getattr(own, "options", ())) for own in chosen]
    for name, value in {name: value for own in options for name, value in own.items()}.items():
        columns[name] = np.array([own.get(name, type(value)()) for own in options])
    return columns


def _compact(values: Array) -> Array:
    """Return one value if all rows have it. Rows of equal text share one object."""
    if np.all(values == values.flat[0]):
        values = np.asarray(values.flat[0])
    if values.dtype.kind not in "UO":
        return values
    shared: dict[str, str] = {}
    cells = [shared.setdefault(cell, cell) for cell in map(str.strip, map(str, values.flat))]
    return np.array(cells, object).reshape(values.shape)
