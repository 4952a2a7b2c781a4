"""Keep `CoxModule`'s head, baseline hazard and calibration in step with its encoder, for one call of `Trainer.fit`."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum, auto
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._deep.calibration import warn_if_no_better
from .._deep.cohort import FeatureCohort
from .._deep.gradient import evaluating
from .._deep.imitation import Size, warn_if_small
from .._deep.input_penalty import InputPenalty, input_layers
from .._deep.refit import HeadImitator, HeadSolver, cross_validate
from .._deep.weights import Fingerprint, fingerprint, has_moved, holding
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._warnings import warn
from ._held_out import Scored
from ._parts import Parts
from ._passes import Passes
from ._settings import settings_of


class Head(Enum):
    """How the head stands to the encoder's features."""

    UNFITTED = auto()  # it has not met them yet
    STEPPING = auto()  # they are fixed, and each batch is one LAMM step on them
    FITTED = auto()  # it is at its optimum for an encoder that learns
    STALE = auto()  # that encoder has taken a step since


class HeadOptimizer(TLAMMOptimizer):
    """It holds the cohort's closures itself, since a gradient scaler calls `step` without any."""

    closures: Any = None  # empty for a head that imitates, which takes no steps
    loss: Tensor

    def step(self, closure: Any = None, trial_closure: Any = None) -> Any:  # type: ignore[override]
        if self.closures is None:
            return super().step(closure, trial_closure)
        if closure is not None:
            closure()  # Lightning's, which only calls its hooks
        self.loss = super().step(*self.closures) if self.closures else torch.tensor(self.objective)
        return self.loss


class HeadFitting:
    def __init__(self, parts: Parts, passes: Passes) -> None:
        self.parts = parts
        self.module = parts.module
        self.passes = passes
        self.optimizer: HeadOptimizer = passes.trainer.optimizers[0]
        self.run = Run(self.optimizer)
        was_refitted = self.run.progress["drift"] is not None and not self._lacks_lam
        self.state = Head.FITTED if was_refitted else Head.UNFITTED  # the first is a resumed run's
        self._cohort: FeatureCohort | None = None  # while STEPPING
        self._in_stage_one: HeadSolver | HeadImitator | None = None  # of a refit, until the batch ends
        self._fitted_to: Fingerprint | None = None
        self._validated: tuple[Scored, float] | None = None  # the rows that calibrated it, and the network's share
        self._input_penalties: dict[str, InputPenalty] = {}  # by layer, once they have measured its inputs

    def step(self) -> Tensor:
        """Take one LAMM step on fixed features. It goes through Lightning's wrapper, which counts it."""
        if self.state is not Head.STEPPING:
            self._fix_features()
        assert self._cohort is not None
        if (scaler := getattr(self.passes.trainer.precision_plugin, "scaler", None)) is not None:
            self.module.head.weight.grad = scaler.scale(self.module.head.weight.detach() * 0)  # for it to inspect
        wrappers = self.module.optimizers()
        self.optimizer.closures = self._cohort.closures if self._size is None else ()
        try:
            (wrappers[0] if isinstance(wrappers, list) else wrappers).step()
        finally:
            self.optimizer.closures = None
        if self._size is None:
            self._take_note(self._cohort)
        return self.optimizer.loss

    def refit(self) -> None:
        """On the features of an encoder that learns."""
        cohort = self._measured_cohort()
        solver: HeadSolver | HeadImitator
        if self._size is not None:
            solver = HeadImitator(cohort, self.parts.head_settings(), self._size, self.module.probe)
        else:
            solver = HeadSolver(cohort, self.run.settings_of_head, self.run.settings["tol"])
            if settings_of(self.module).lam is None:
                self._choose(cohort, lam=solver.lam_for_moving_features)
        self._cohort = None
        self._solve(solver)
        self._in_stage_one = solver if self.optimizer.stage == 1 else None

    def end_batch(self) -> None:
        """`StageSwitch` has just seen the refit. If it began stage two, that is taken on the same features."""
        solver = self._in_stage_one
        self._in_stage_one = None
        has_switched = self.optimizer.stage == 2 and not self.run.progress["stage_steps"]
        if solver is not None and has_switched and self.state is Head.FITTED:
            self._solve(solver)

    def catch_up(self) -> None:
        """Fit whatever belongs to other weights than the module now has, whether a step or a callback moved them."""
        if self.run.progress["search"] is not None:
            self.parts.memory.chosen["lam"] = self.run.lam
        if self.state is Head.UNFITTED or not self._is_behind():
            return
        with self.passes.trainer.precision_plugin.forward_context():
            if self.state is Head.STEPPING:
                self._take_note(self.parts.cohort(self.passes.training()))
            else:
                self.refit()
                self._in_stage_one = None

    def calibrate(self, scored: Scored | None = None) -> float:
        """On the validation loop's rows, or else by a pass of its own if that is due. Returns the network's share."""
        parts = self.parts
        if scored is None and parts.lacks_calibration and self.passes.validation_loader is not None:
            with self.passes.trainer.precision_plugin.forward_context():
                scored = parts.score_all(self.passes.validation())
        if scored is not None and parts.wants_calibration:
            self._validated = scored, parts.calibrate(scored)
        elif (
            self._validated is not None and self.module.linear_start is not None
        ):  # weight averaging may have undone it
            self.module.linear_start.network_share.fill_(self._validated[1])
        return parts.network_share

    def finish(self) -> None:
        self.catch_up()
        self.calibrate()
        if self._validated is not None and self.parts.keeper.is_calibrated:
            warn_if_no_better(*self.parts.assess(*self._validated))
        elif self.module.linear_start is not None and self.parts.lacks_calibration:
            warn(
                "Without validation data, linear_start cannot tell what the network has learned from what it has "
                "memorised, so the model may be worse than the linear one. Give the Trainer a validation loader."
            )

    @contextmanager
    def for_checkpoint(self, weights: dict[str, Tensor]) -> Iterator[None]:
        """Fit all to a checkpoint's weights meanwhile, which take the head. Training then goes on unchanged."""
        with holding(self.module, weights), self._aside() if self._is_behind() else ExitStack():
            self.catch_up()
            self.calibrate()
            for name in ("head", "linear_start"):
                if (part := getattr(self.module, name)) is not None:
                    weights.update({key: value.clone() for key, value in part.state_dict(prefix=f"{name}.").items()})
            yield

    @contextmanager
    def _aside(self) -> Iterator[None]:
        own = [getattr(self.module, name) for name in ("head", "input_penalty") if hasattr(self.module, name)]
        states = [copy.deepcopy(each.state_dict()) for each in (*own, self.optimizer)]
        chosen = dict(self.parts.memory.chosen)
        state = self.state
        try:
            yield
        finally:
            for each, saved in zip((*own, self.optimizer), states, strict=True):
                each.load_state_dict(saved)
            self.parts.memory.chosen = chosen
            self.state = state

    def fit_to_inputs(self) -> None:
        """Fit the scaling and the linear start, which training then leaves alone."""
        module = self.module
        with evaluating(module):
            if module.input_scaling is not None:
                module.input_scaling.fit(map(self.parts.read, self.passes.training()), self.parts.is_distributed)
            if module.linear_start is not None:
                batches = map(self.parts.read, self.passes.training())
                module.linear_start.fit(batches, self.parts.is_distributed, settings_of(module).ties)

    def input_penalties(self) -> list[tuple[Any, InputPenalty]]:
        """Return each layer that reads inputs, with its penalty."""
        if not self._input_penalties:  # the run was resumed
            self._measured_cohort()
        return [(self.parts.encoder.get_submodule(name), each) for name, each in self._input_penalties.items()]

    def _measured_cohort(self) -> FeatureCohort:
        """Return the training features. On the way, the input penalties measure their layers' inputs."""
        with ExitStack() as stack:
            if settings_of(self.module).input_lam:
                self._input_penalties = self._input_penalties or self._find_input_layers()
                for layer, penalty in self.input_penalties():
                    stack.enter_context(penalty.measuring(layer, self.parts.is_distributed))
            return self.parts.cohort(self.passes.training())

    def _find_input_layers(self) -> dict[str, InputPenalty]:
        module = self.module
        with evaluating(module):
            names = input_layers(self.parts.encoder, lambda: self.parts.encoded(next(self.passes.training())))
        self.parts.memory.input_layers = names
        layers = {name: cast(nn.Linear, self.parts.encoder.get_submodule(name)) for name in names[1:]}
        others = {name: InputPenalty(layer.in_features) for name, layer in layers.items()}
        return {names[0]: module.input_penalty} | {name: each.to(module.device) for name, each in others.items()}

    @property
    def _size(self) -> Size | None:
        return settings_of(self.module).size

    @property
    def _lacks_lam(self) -> bool:
        is_searched = self.run.progress["search"] is not None
        return self._size is None and not is_searched and self.parts.head_settings()["lam"] is None

    def _is_behind(self) -> bool:
        return self.state is Head.STALE or has_moved(self._watched, self._fitted_to)

    @property
    def _watched(self) -> Any:
        return self.module.head if self.state is Head.STEPPING else self.module

    def _fix_features(self) -> None:
        self._cohort = self.parts.cohort(self.passes.training())
        self.passes.close()
        self.state = Head.STEPPING
        if self.run.progress["drift"] is not None:  # the encoder has been frozen part-way
            self.run.reopen_on_fixed_features()
        if self._size is not None:
            probe = self.module.probe if self.parts.memory.has_learned else None
            HeadImitator(self._cohort, self.parts.head_settings(), self._size, probe).refit(self.optimizer, 0, False)
            self.run.progress["drift"] = None
            self._take_note(self._cohort)
        elif self._lacks_lam:
            model = cross_validate(self._cohort, self.parts.head_settings())
            self._choose(self._cohort, lam=model.lam, gamma=model.gamma)

    def _solve(self, solver: HeadSolver | HeadImitator) -> None:
        settings = settings_of(self.module)
        solver.refit(self.optimizer, settings.head_steps, self.module.current_epoch < settings.warmup_epochs)
        self.state = Head.FITTED
        self._take_note(solver.cohort)

    def _take_note(self, cohort: FeatureCohort) -> None:
        """The head has changed, so any calibration is void."""
        self.parts.estimate_baseline(cohort)
        self._fitted_to = fingerprint(self._watched)
        self._validated = None

    def _choose(self, cohort: FeatureCohort, **settings: float | None) -> None:
        if not self.parts.memory.chosen:
            warn_if_small(cohort.rows.outcome)
        self.parts.memory.chosen |= settings
        self.run.settings_of_head.update(settings)
