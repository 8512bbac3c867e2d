"""pyRDDLGym's lifted model, without a name for every ground fluent until one is asked for."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import product
from typing import Any

from pyRDDLGym.core.compiler.model import RDDLLiftedModel

from ippc_ospi.problem.expressions import bare


class LiftedModel(RDDLLiftedModel):
    """While it is built, its fluents have only the groundings that the instance lists."""

    variable_groundings: Any

    def __init__(self, tree: Any) -> None:
        self._is_built = False
        super().__init__(tree)
        self._is_built, self.variable_groundings = True, _Groundings(self)
        for values in (self.state_fluents, self.non_fluents):
            super()._validate_initial_values(values)

    def ground_types(self, ptypes: Iterable[str]) -> Iterable[tuple[str, ...]]:
        return super().ground_types(ptypes) if self._is_built or not ptypes else []

    def _validate_initial_values(self, values: dict[str, Any]) -> None:
        """That waits until they are complete."""

    def _extract_states(self) -> None:
        self._extract(self.ast.instance.init_state, super()._extract_states, "state_fluents")

    def _extract_non_fluents(self) -> None:
        listed = self.ast.non_fluents.init_non_fluent
        self._extract(listed, super()._extract_non_fluents, "non_fluents")

    def _extract(self, listed: list[Any], check: Callable[[], None], attribute: str) -> None:
        """pyRDDLGym checks the listed values, and they are then spread among the defaults."""
        places: dict[str, dict[str, int]] = {name: {} for name in self.variable_params}
        for (name, arguments), _ in listed:
            objects, place = [bare(argument) for argument in arguments or ()], 0
            for own, kind in zip(objects, self.variable_params[name], strict=True):
                place = place * len(self.type_to_objects[kind]) + self.object_to_index[own]
            places[name][self.ground_var(name, objects)] = place
        self.variable_groundings |= {
            n: [*own] for n, own in places.items() if self.variable_params[n]
        }
        check()
        fluents = getattr(self, attribute)
        for name, values in fluents.items():
            if kinds := self.variable_params[name]:
                fluents[name] = [self.variable_defaults[name]] * math.prod(
                    self.object_counts(kinds)
                )
                for place, value in zip(places[name].values(), values, strict=True):
                    fluents[name][place] = value


class _Groundings(Mapping[str, list[str]]):
    def __init__(self, model: LiftedModel) -> None:
        self._model, self._known = model, dict[str, list[str]]()

    def __getitem__(self, name: str) -> list[str]:
        if name not in self._known:
            model = self._model
            every = product(*(model.type_to_objects[k] for k in model.variable_params[name]))
            self._known[name] = [model.ground_var(name, objects) for objects in every]
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._model.variable_params)

    def __len__(self) -> int:
        return len(self._model.variable_params)
