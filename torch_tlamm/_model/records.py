"""What a fit leaves behind. These fields are the file format: any change but a new default needs a migration."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from .._cox.baseline import BaselineHazard
from .._cox.curve_errors import CurveErrors
from .._inputs.checks import Array
from .._inputs.coding import Coded
from .._inputs.types import Ties


@dataclass(frozen=True)
class Estimate:
    """Sparse coefficients on X's own scale, and what is true of them however they were reached."""

    n_features: int
    support: Array
    values: Array
    deviations: Array  # of the support's columns
    feature_names: list[str] | None
    dtype: str
    ties: Ties
    has_offset: bool
    status: str
    n_iter: int
    n_passes: int
    coding: list[Coded] | None = None  # where X had factors
    groups: list[str | None] | None = None  # of the support
    means: Array | None = None  # of the support's columns. Formats 1 and 2 have none
    is_penalised: Array | None = None  # likewise
    limits: Array | None = None  # (2, support) lower and upper ones, within which a feature is read
    score_range: tuple[float, float] | None = None  # of the training rows. Formats 1 to 3 have none

    @property
    def mean_score(self) -> float:
        """Of the training rows; 0 if that was not recorded."""
        return 0.0 if self.means is None else float(self.means @ self.values)

    def all_limits(self) -> Array:
        """Return (2, n_features) limits, which are infinite where there are none."""
        limits = np.tile([[-np.inf], [np.inf]], self.n_features)
        if self.limits is not None:
            limits[:, self.support] = self.limits
        return limits

    @property
    def selected_names(self) -> list[str]:
        return [self.feature_names[j] if self.feature_names else f"x{j}" for j in self.support]


@dataclass(frozen=True)
class Penalised:
    """The coefficients minimise the penalised objective at one lam."""

    kind: ClassVar[str] = "penalised"
    penalty: str
    lam: float
    gamma: float | None
    l1_ratio: float
    kkt_residual: float
    stage_one_support: Array
    stage_one_values: Array

    def describe(self) -> str:
        if not self.l1_ratio:
            return f"ridge at lam {self.lam:.4g}"
        name = "the Lasso" if self.gamma in (None, math.inf) else f"{self.penalty.upper()} (gamma {self.gamma:g})"
        return f"{name} at lam {self.lam:.4g}"


@dataclass(frozen=True)
class BestSubset(Penalised):
    """They are an unpenalised refit, to which `kkt_residual` refers. The rest is of the fit that began the search."""

    kind: ClassVar[str] = "best subset"

    def describe(self) -> str:
        return f"an information criterion, in a search that began from {super().describe()}"


@dataclass(frozen=True)
class Imitation:
    """They are a signature's, which solves no penalised problem of its own and so has none of its facts."""

    kind: ClassVar[str] = "imitation"
    penalty: ClassVar[str] = "signature"
    gamma: ClassVar[None] = None
    l1_ratio: ClassVar[float] = math.nan
    kkt_residual: ClassVar[float] = math.nan
    teacher: str
    lam: float  # the teacher's

    def describe(self) -> str:
        return f"a signature that imitates the {self.teacher} fit"


@dataclass(frozen=True)
class Blend:
    """They are the weighted sum of a sparse fit's and those of ridge by blocks. The first weight may be 0."""

    kind: ClassVar[str] = "blend"
    gamma: ClassVar[None] = None
    l1_ratio: ClassVar[float] = math.nan
    kkt_residual: ClassVar[float] = math.nan
    lam: float  # ridge's
    sparse_weight: float
    dense_weight: float

    @property
    def penalty(self) -> str:
        return "blend" if self.sparse_weight else "ridge"

    def describe(self) -> str:
        return f"{'a blend of a sparse fit and ' * bool(self.sparse_weight)}ridge with a variance for each block"


Origin: TypeAlias = Penalised | BestSubset | Imitation | Blend
Kind: TypeAlias = Literal["sparse", "dense", "mixed"]
CLEAR_GAIN = 5.0  # in the held-out log-likelihood, by which a score earns its place beside another
SOME_GAIN = 1.35  # the same, which one score of pure noise passes in one run of twenty
_MEANINGS = {
    "sparse": "The signal is sparse: a few features carry it, and all the others together add little.",
    "dense": "The signal is dense: it is spread over the features, and no few of them predict clearly better than all "
    "together. So do not read one coefficient alone.",
    "mixed": "The signal is mixed: a few features stand out, but not so far that the others can be left out.",
}


@dataclass(frozen=True)
class Verdict:
    """What `fit_auto` found on held-out rows. The first three gains are in the log-likelihood."""

    kind: Kind
    sparse_gain: float  # of the sparse score, beside the dense one
    dense_gain: float  # the other way round
    total_gain: float  # of both, beside neither
    blocks: list[str]
    sizes: Array  # by block: its penalised columns
    shares: Array  # by block: of the variance of the penalised columns' score
    gains: Array  # by block: the concordance that is lost without its part of the score

    @property
    def has_signal(self) -> bool:
        return self.total_gain >= SOME_GAIN

    def describe(self) -> str:
        if not self.has_signal:
            return "On held-out rows the penalised features predict no better than chance, so they may carry no signal."
        return _MEANINGS[self.kind]


@dataclass(frozen=True)
class Convexity:
    """The paper's condition at the answer. Where it holds, F is strictly convex on the support there."""

    min_eigenvalue: float  # of the Hessian of the loss and ridge on the support, on the scale that lam acts on
    concavity: float  # the penalty's largest

    @property
    def is_convex(self) -> bool:
        return self.min_eigenvalue > self.concavity


@dataclass(frozen=True)
class Refit:
    """The unpenalised fit on the support. NaN if it has no finite, unique answer."""

    values: Array
    standard_errors: Array
    robust_errors: Array | None = None  # by subject, or else by row. Format 1 and very large models have none
    needs_robust: str | None = None  # why only those are valid
    has_counts: bool = False  # whether the others take case weights for numbers of subjects


@dataclass(frozen=True)
class CVResult:
    """Cross-validated scores; higher is better. Tables are (gammas, lams), with NaN where a cell was not scored."""

    scoring: str
    lams: Array
    gammas: Array  # infinity is the Lasso
    scores: Array
    standard_errors: Array
    n_selected: Array  # by the fit on all rows
    fold_scores: Array  # (folds, gammas, lams)
    folds: Array  # each row's fold
    null_score: float  # with no penalised feature
    gamma_index: int
    lam_index: int
    stops: list[str] = field(default_factory=list)  # each fold and gamma that ended early, and why

    @property
    def score(self) -> float:
        """The chosen model's."""
        return float(self.scores[self.gamma_index, self.lam_index])


@dataclass(frozen=True)
class ICResult:
    """The best criterion found for each number of penalised features; lower is better."""

    sizes: Array
    criterion: Array


class Evidence(Protocol):
    """What needs the training data. A fresh fit works it out when asked; a loaded model has it stored."""

    @property
    def baseline(self) -> BaselineHazard: ...

    @property
    def convexity(self) -> Convexity: ...

    @property
    def refit(self) -> Refit: ...

    def clustered_errors(self, clusters: Any) -> Array: ...

    def curve_errors(self, for_file: bool = False) -> CurveErrors | None:
        """Return the curves' errors over the selected features.

        None if they cannot be had, or would take too long to write.
        """


@dataclass(frozen=True)
class StoredEvidence:
    baseline: BaselineHazard
    convexity: Convexity
    refit: Refit
    errors: CurveErrors | None = None

    def curve_errors(self, for_file: bool = False) -> CurveErrors | None:
        return self.errors

    def clustered_errors(self, clusters: Any) -> Array:
        if clusters is None:
            raise ValueError("This model was saved without robust errors. Use diagnostics.robust_covariance.")
        raise ValueError("A loaded model holds no rows to cluster. Use diagnostics.robust_covariance with the data.")


@dataclass(frozen=True)
class OtherBaseline:
    """A fit's evidence, with a baseline hazard from other rows."""

    fitted: Evidence
    baseline: BaselineHazard

    @property
    def convexity(self) -> Convexity:
        return self.fitted.convexity

    @property
    def refit(self) -> Refit:
        return self.fitted.refit

    def clustered_errors(self, clusters: Any) -> Array:
        return self.fitted.clustered_errors(clusters)

    def curve_errors(self, for_file: bool = False) -> None:
        """The baseline has its own."""


@dataclass
class Record:
    estimate: Estimate
    origin: Origin
    evidence: Evidence
    cv: CVResult | None = None
    ic: ICResult | None = None
    history: list[dict[str, float]] | None = None
    verdict: Verdict | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
