"""Empirical best answers to a request, from one fit."""

from __future__ import annotations

from dataclasses import replace

from bayessae.integration.effects import GroupEffects
from bayessae.misfit.twins import Fitted
from bayessae.models.base import Model
from bayessae.request.request import Request, Task
from bayessae.targets.answers import Answer, Answers
from bayessae.targets.target import Target
from frequentist.options import Settings
from frequentist.parameters import Parameters
from frequentist.prediction import Prediction
from frequentist.pseudo import Weighting


class EmpiricalBest:
    """Keeps each target's `Prediction`, so that settings that differ a little share the work."""

    def __init__(
        self, model: Model, parameters: Parameters, method: str, weighting: Weighting | None
    ) -> None:
        self._parameters, self._method, self._weighting = parameters, method, weighting
        weights = None if weighting is None else weighting.weights
        self.fitted = Fitted(model, parameters.beta, parameters.phi, weights)
        self._made: dict[tuple[Target, str], Prediction] = {}

    def predicted(self, request: Request, settings: Settings, *, with_terms: bool) -> Answers:
        """Each level is a target of its own, so its MSE has all that its areas share."""
        notes = []
        if self._weighting is not None:
            settings = settings._replace(inference=(options := settings.inference.for_pseudo_eb()))
            notes.append(
                f"These are pseudo-EB estimates, with the {options.mse} MSE, {options.interval} "
                "intervals and no bias correction."
            )

        def answer(task: Task) -> Answer:
            prediction = self._prediction(task.target, settings.inference.bias_correction)
            if not task.needs_errors:
                return prediction.estimates_alone(task.indicators, settings)
            found = prediction.answer(task.indicators, settings)
            return replace(found, terms=prediction.terms()) if with_terms else found

        areas = request.area_task and answer(request.area_task)
        regions = {name: answer(task) for name, task in request.region_tasks.items()}
        return Answers(areas, regions, tuple(notes))

    def _prediction(self, target: Target, bias_correction: str) -> Prediction:
        if (target, bias_correction) not in self._made:
            effects = GroupEffects(self.fitted.model, target)
            self._made[target, bias_correction] = Prediction(
                effects, self._parameters, self._method, bias_correction, self._weighting
            )
        return self._made[target, bias_correction]
