"""The checks that every regression goes through."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..design.encoding.terms import Design, Term, term_label, term_width
from ..doubts import (
    BiasWarning,
    ClusterWarning,
    ConvergenceWarning,
    Doubt,
    DroppedTermsWarning,
    InputWarning,
    SeparationWarning,
    SmallSampleWarning,
    VarianceWarning,
    is_about_validity,
)
from ..engine.blocks.blocking import Blocking
from ..engine.dataset import Dataset
from ..engine.progress import call_record
from ..errors import listing
from ..results.estimates import Estimates
from ..results.stack import Stack
from .audit import Audit
from .clusters import ClusterMeat, Clusters
from .newton import Ending, Numbers

# The level of a test behind a warning. It is low, so that a model that holds is rarely doubted.
DOUBT_LEVEL = 0.002
_MAX_BLOCK_DOUBTS = 3
_FEW_CLUSTERS = 30
_DOMINANT_SHARE = 0.15
# A term that rests on fewer clusters is significant by chance in about 10% of runs, or more.
_FEW_CLUSTERS_OF_A_TERM = 11
_ONE_CLUSTER = 1.5
# CR2 is doubted where it can estimate less than this share of a variance.
SEEN_SHARE = 0.9
# At this skewness of an estimate, its 95% interval misses on one side in some 6% of runs.
MAX_SKEWNESS = 0.45
# A logit's slopes are too large by about its number of levels over its trials. That is doubted from this share,
# or where it comes to so many standard errors.
_MAX_LEVELS_PER_TRIAL = 0.1
_MAX_BIAS = 0.5
_MANY_LEVELS = 20

_NOT_FINER = "Do not cluster more finely, which only hides the correlation."
# The remedies for few clusters.
USE_CR2 = f"Pass cov='cr2' with one cluster column. {_NOT_FINER}"
USE_GLM = f"Fit these terms by sd.glm with cov='cr2'. {_NOT_FINER}"
NO_CR2 = f"This model has no correction for that, so bring more clusters. {_NOT_FINER}"


@dataclass(frozen=True)
class Evidence:
    """What a fit hands to the checks. A check does not apply to a fit that has None for what it looks at."""

    design: Design
    estimates: Estimates
    audit: Audit | None = None
    ending: Ending | None = None
    clusters: Clusters | None = None
    where: str = ""  # Such as " in the subdata".
    has_effects: bool = False  # Absorbed ones.
    independence: Audit | None = None
    skewness: np.ndarray | None = None  # Of each slope.
    trials: float | None = None  # Of a binomial model.
    few_clusters_remedy: str = USE_CR2
    stack: Stack | None = None  # Of a model with several predictors.

    @property
    def names(self) -> list[str]:
        """A name for each coefficient."""
        return self.stack.names(self.design) if self.stack else self.design.coefficient_names()

    @property
    def notes(self) -> list[str]:
        """What a summary says of audits that could not judge the fit."""
        return list(dict.fromkeys(note for audit in (self.audit, self.independence) if audit for note in audit.notes))


def _collinearity(fit: Evidence) -> list[Doubt]:
    is_dropped = np.isnan(fit.estimates.coef[: 1 + fit.design.width])
    doubts = collinear_doubts(fit.design, is_dropped, fit.where, fit.has_effects)
    return doubts + (_unchosen_references(fit, is_dropped) if fit.has_effects else [])


def _unchosen_references(fit: Evidence, is_dropped: np.ndarray) -> list[Doubt]:
    """Where the effects span a sum of a term's levels, one level goes, and the others are measured from it."""
    design, aliasing, doubts = fit.design, fit.estimates.aliasing, []
    is_unchosen = is_dropped & ~design.named_references
    for term, span in design.spans:
        places = 1 + np.arange(span.start, span.stop)
        if not (aliasing and is_unchosen[places].any() and any(part.levels is not None for part in term)):
            continue
        kept = places[~is_dropped[places]]
        is_shifted = aliasing.affects(1.0 * (kept[:, None] == np.arange(len(is_dropped))))
        if is_shifted.any():
            shifted = [fit.names[place] for place in kept[is_shifted]]
            dropped = [fit.names[place] for place in places[is_unchosen[places]]]
            doubts.append(
                Doubt(
                    InputWarning,
                    f"The effects leave {listing(shifted)} known only as differences from the dropped "
                    f"{listing(dropped)}, and not as effects of their own. Name the level to measure from with "
                    "Treatment(), or leave out the units or periods that have nothing to be compared with.",
                )
            )
    return doubts


def _convergence(fit: Evidence) -> list[Doubt] | None:
    has_penalty = not (fit.has_effects or fit.stack)
    return convergence_doubts(fit.ending, fit.names, fit.where, has_penalty) if fit.ending else None


def _zero_variances(fit: Evidence) -> list[Doubt] | None:
    if not len(fit.estimates.covered):
        return None
    names = fit.names
    return withheld_doubts([names[place] for place in fit.estimates.withheld], fit.clusters is not None)


def _cluster_sizes(fit: Evidence) -> list[Doubt] | None:
    if fit.clusters is None or fit.clusters.adjusted:
        return None
    return cluster_doubts(fit.clusters, fit.few_clusters_remedy)


def _clusters_of_terms(fit: Evidence) -> list[Doubt] | None:
    if fit.clusters is None:
        return None
    estimates, names = fit.estimates, fit.names
    if estimates.satterthwaite:
        places = np.flatnonzero(estimates.has_error)
        is_unseen = estimates.satterthwaite.seen_shares(estimates.gradients(places)) < SEEN_SHARE
        return _single_cluster_doubts([names[place] for place in places[is_unseen]])
    is_single = np.any([effective < _ONE_CLUSTER for effective in fit.clusters.effective.values()], axis=0)
    doubts = _single_cluster_doubts(flagged(names, estimates.has_error & is_single))
    for column, effective in fit.clusters.effective.items():
        is_few = estimates.has_error & ~is_single & (effective < _FEW_CLUSTERS_OF_A_TERM)
        if is_few.any() and fit.clusters.by_column[column].count >= _FEW_CLUSTERS_OF_A_TERM:
            doubts.append(
                Doubt(
                    ClusterWarning,
                    f"Few clusters of {column!r} decide {listing(flagged(names, is_few))}, as when few are treated: "
                    f"as few as {effective[is_few].min():.1f} in effect. Those standard errors may be far too small. "
                    + fit.few_clusters_remedy,
                )
            )
    return doubts


def _single_cluster_doubts(terms: list[str]) -> list[Doubt]:
    if not terms:
        return []
    return [
        Doubt(
            ClusterWarning,
            f"A single cluster decides {listing(terms)}, as when one is treated. No clustered error can then be "
            "trusted, so compare the estimate with those of placebos in the other clusters.",
        )
    ]


def _independence(fit: Evidence) -> list[Doubt] | str | None:
    if fit.independence is None:
        return None
    if _short_units(fit):
        return "the bias from many short units looks like a correlation"
    return fit.independence.abstention or fit.independence.doubts


def _variance(fit: Evidence) -> list[Doubt] | str | None:
    audit = fit.audit
    if audit and fit.independence and fit.independence.finding and not _short_units(fit):
        audit = replace(audit, remedy=fit.independence.remedy)
    return (audit.abstention or audit.doubts) if audit else None


def _skewness(fit: Evidence) -> list[Doubt] | None:
    if fit.skewness is None:
        return None
    return skew_doubts(fit.design.names, fit.estimates.has_error[1:] & (fit.skewness > MAX_SKEWNESS))


def _short_units(fit: Evidence) -> list[Doubt] | None:
    if fit.trials is None:
        return None
    by_predictor = (
        each.reshape(-1, 1 + fit.design.width) for each in (fit.estimates.plain_coef(), fit.estimates.std_errors())
    )
    estimate, std_error = by_predictor
    bias = bias_of_dummies(fit.design, estimate, std_error, fit.trials).max()
    return bias_doubts(fit.design, bias) if bias else []


# Each returns its doubts, or why it could not run, or None where it does not apply.
CHECKS: dict[str, Callable[[Evidence], list[Doubt] | str | None]] = {
    "Collinear terms": _collinearity,
    "Convergence and separation": _convergence,
    "Variances that are zero by construction": _zero_variances,
    "The clusters' number and sizes": _cluster_sizes,
    "The clusters that each term rests on": _clusters_of_terms,
    "Independence within units": _independence,
    "The model's variance against the sandwich": _variance,
    "Skewness in a small arm": _skewness,
    "The bias from many short units": _short_units,
}


def doubts_of(fit: Evidence) -> list[Doubt]:
    """The doubts of all checks, with no record of them."""
    return [doubt for check in CHECKS.values() if isinstance(found := check(fit), list) for doubt in found]


def run_checks(fit: Evidence) -> list[Doubt]:
    """The doubts of all checks. What became of each goes into the call's record."""
    doubts = []
    for name, check in CHECKS.items():
        found = check(fit)
        if isinstance(found, str):
            call_record().checks.append(f"{name}: could not run, because {found}.")
        elif found is not None:
            doubts += recorded(name, found)
    return doubts


def recorded(check: str, doubts: list[Doubt]) -> list[Doubt]:
    """Put a check's outcome into the call's record, and return its doubts. A method's own checks use this too."""
    call_record().checks.append(f"{check}: {'warned' if doubts else 'passed'}.")
    return doubts


def collinear_doubts(design: Design, is_dropped: np.ndarray, where: str = "", has_effects: bool = False) -> list[Doubt]:
    """Doubts about the flagged coefficients. That a named reference goes is what the user asked for."""
    doubts = []
    if dropped := flagged(design.names, (is_dropped & ~design.named_references)[1:]):
        others = "the effects or earlier terms" if has_effects else "earlier terms"
        doubts.append(
            Doubt(DroppedTermsWarning, f"Dropped {listing(dropped)}: constant or collinear with {others}{where}.")
        )
    if single := [part.label for part in design.parts if not part.names]:
        doubts.append(Doubt(DroppedTermsWarning, f"Dropped {listing(single)}: constant, with a single level."))
    return doubts


def withheld_doubts(terms: list[str], is_clustered: bool = False) -> list[Doubt]:
    """Doubts about the terms whose variance is zero or negative by construction."""
    if not terms:
        return []
    if is_clustered:
        cause = (
            "the residuals cancel within the one or two clusters that decide it, or in the difference of two "
            "clusterings. A term needs several clusters on each side"
        )
    else:
        cause = "the rows that decide it are fitted exactly, and leave no residual. Check what the response is made of"
    return [
        Doubt(
            VarianceWarning,
            f"There is no standard error for {listing(terms)}. Each variance is next to zero, or negative, because "
            f"{cause}.",
        )
    ]


def skew_doubts(names: list[str], is_skewed: np.ndarray) -> list[Doubt]:
    if not is_skewed.any():
        return []
    return [
        Doubt(
            SmallSampleWarning,
            f"The response is too skewed for so small an arm as that of {listing(flagged(names, is_skewed))}, whose "
            "interval will often miss on one side. Bring more units to the arm. Amounts with a long right tail can "
            "also be capped or put in log1p(), and a 0/1 response can take family='binomial'.",
        )
    ]


def _widest_factor(design: Design) -> tuple[Term, slice]:
    factors = [(term, span) for term, span in design.spans if all(part.levels for part in term)]
    return max(factors, key=lambda each: term_width(each[0]), default=((), slice(0, 0)))


@np.errstate(all="ignore")
def bias_of_dummies(design: Design, estimate: np.ndarray, std_error: np.ndarray, trials: Numbers) -> Numbers:
    """The share by which a binomial fit's slopes are too large, because of many dummies. Zero if it does no harm."""
    _, span = _widest_factor(design)
    levels = np.count_nonzero(np.isfinite(estimate[..., 1:][..., span]), axis=-1)
    others = np.nan_to_num(np.abs(np.delete((estimate / std_error)[..., 1:], span, axis=-1)))
    share = levels / np.maximum(trials - levels, 1.0)
    largest = others.max(axis=-1, initial=0.0)
    matters = (share > _MAX_LEVELS_PER_TRIAL) | (share * largest > _MAX_BIAS)
    return share * (matters & (levels >= _MANY_LEVELS) & (largest > 0))


def bias_doubts(design: Design, share: float) -> list[Doubt]:
    factor = term_label(_widest_factor(design)[0])
    return [
        Doubt(
            BiasWarning,
            f"The levels of {factor!r} have few rows each. With a dummy for each, a binomial model's other slopes are "
            f"too large by {share:.1%} or more, and their intervals miss. Fit the linear model with the levels "
            "absorbed after a bar, and cluster by them.",
        )
    ]


def convergence_doubts(ending: Ending, names: list[str], where: str = "", has_penalty: bool = True) -> list[Doubt]:
    """Doubts about separation, or about steps that ran out. ``names`` are the coefficients'."""
    if ending.converged:
        return []
    terms = listing(flagged(names, ending.diverging)) or "some effects"
    if ending.separated:
        or_else = ", or use a penalty" if has_penalty else ""
        return [
            Doubt(
                SeparationWarning,
                f"Separation{where}: the response is predicted perfectly along {terms}, so their estimates are not "
                f"finite and mean nothing. Merge or drop those terms{or_else}.",
            )
        ]
    return [
        Doubt(
            ConvergenceWarning,
            f"The fit did not converge{where}: {terms} still moved. Do not rely on it; try another link.",
        )
    ]


def cluster_doubts(clusters: Clusters, remedy: str) -> list[Doubt]:
    faults = filter(None, (_size_fault(name, meat) for name, meat in clusters.by_column.items()))
    doubts = [Doubt(ClusterWarning, f"{fault}, so the standard errors may be too small. {remedy}") for fault in faults]
    if clusters.is_repaired:
        doubts.append(
            Doubt(
                ClusterWarning,
                "The two-way clustered covariance had negative variances, which were set to zero. That is common "
                "with few clusters or many terms. Compare the errors with those of each column alone.",
            )
        )
    return doubts


def _size_fault(name: str, meat: ClusterMeat) -> str | None:
    """What is wrong with clusters that are few, or worth few."""
    share = meat.largest / meat.size
    if meat.count < _FEW_CLUSTERS:
        return f"There are only {meat.count} clusters of {name!r}"
    if share > _DOMINANT_SHARE:
        return f"One cluster of {name!r} has {share:.0%} of the weight"
    if meat.effective_count < _FEW_CLUSTERS:
        return f"The {meat.count:,} clusters of {name!r} are so uneven that they count as {meat.effective_count:.0f}"
    return None


def block_doubts(dataset: Dataset, blocking: Blocking, troubles: Mapping[int, Doubt]) -> list[Doubt]:
    """The first few blocks' troubles, each with its block's name."""
    labels = [blocking.label(dataset, block) for block in troubles]
    return first_few([Doubt(each.category, f"In {label}, {each}.") for label, each in zip(labels, troubles.values())])


def first_few(doubts: list[Doubt], units: str = "blocks") -> list[Doubt]:
    """Shorten a list of doubts about single blocks or groups, of which there may be thousands."""
    shown, others = doubts[:_MAX_BLOCK_DOUBTS], doubts[_MAX_BLOCK_DOUBTS:]
    if not others:
        return shown
    gravest = max(others, key=is_about_validity)
    return [*shown, Doubt(gravest.category, f"The like holds for {len(others):,} more {units}.")]


def flagged(names: Sequence[str], flags: np.ndarray) -> list[str]:
    """The names whose flag is set."""
    return [name for name, flag in zip(names, flags) if flag]
