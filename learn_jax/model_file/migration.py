"""Frozen: the arrays of format versions 1 to 4 as today's records, with the constants that their code held."""

import json
from typing import Any

import numpy as np
from scipy.special import ndtri

from learn_jax.arrays import Radials
from learn_jax.curves.bands import Curves, Units
from learn_jax.curves.columns import Columns
from learn_jax.curves.correction import Prior
from learn_jax.curves.imbalance import Imbalance
from learn_jax.curves.initial import InitialFit
from learn_jax.curves.shrinkage import Group
from learn_jax.data.encoder import Encoder
from learn_jax.designs.offers import ByOffer
from learn_jax.designs.strata import WithinStrata
from learn_jax.fitted import Fitted
from learn_jax.learners.features import UnitFeatures
from learn_jax.learners.indices import Index
from learn_jax.learners.inputs import DoseModel, FeatureMap
from learn_jax.learners.levels import RandomEffects
from learn_jax.learners.linear import Linear
from learn_jax.learners.links import Link
from learn_jax.learners.networks import JointCurve, Network
from learn_jax.learners.ridge import Ridge
from learn_jax.learners.splines import Splines
from learn_jax.learners.stack import Stack
from learn_jax.learners.trees import Boosters, Trees
from learn_jax.methods import Method
from learn_jax.model_file import earlier_features, earlier_surface, version_3, version_4
from learn_jax.model_file.earlier_curves import EarlierCurves
from learn_jax.model_file.version_3 import Arrays
from learn_jax.score.rows import Rows, Samples
from learn_jax.score.sampling import EXPERIMENTAL, OBSERVATIONAL, Randomization, Sampling
from learn_jax.score.sums import Imputed
from learn_jax.training.ensemble import Ensemble
from learn_jax.treatment import DoseBasis, DoseFeatures, Treatment


def _terms(text: str) -> list[Any]:
    """From "unit:dose,dose unit:dose"."""
    return [(each.partition(":")[0], dose) for each in text.split() for dose in each.partition(":")[2].split(",")]


_INDEX = _terms("one:one linear:one square:one radial:one pair:one")
_LINEAR = _terms("one:one,slope,bend linear:one")
_SPLINES = _terms("one:one,slope,bend,score,coarse,fine linear:one leading:slope,bend,coarse square:one,slope,bend")
_SPLINES += _terms("radial:one,slope pair:one,slope")
_SELECTION = _terms("one:residual,residual_radial leading:residual")
_FURTHER = _terms(
    "one:fine,edge expected:spread,basis level:one,slope leading:one,slope square:one,slope pair:one,slope"
)
_LEARNED = _terms("one:interaction,joint,trees")


def _index(old: Arrays) -> Index:
    effects = RandomEffects(old["effects"], np.empty((0, 1, 1)))
    return Index(Ridge(_INDEX, old["coefficients"]), effects, float(old["coefficients"].any()))


def _features(old: Arrays) -> FeatureMap:
    units = old["units"]
    knots, ranks = (old["doses"][key] for key in ("knots", "ranks"))
    model = old["dose_model"]
    radials = Radials(-3, 3, 5).centred_on(3 * np.tanh(ndtri(np.linspace(0.005, 0.995, 100)) / 3))
    return FeatureMap(
        old["projection"],
        UnitFeatures(units["centre"], units["curved"], units["limits"], 24, 10, Radials(-1.5, 1.5, 4, 0.4)),
        DoseFeatures(knots, ranks, ndtri(ranks).clip(-3, 3), Radials(0, 1, 5, 0.5), Radials(0, 1, 13)),
        DoseModel(_index(model["expected"]), float(model["deviation"]), model["log_variance"], radials),
    )


def _boosters(old: Arrays | None) -> Boosters | None:
    return Boosters(tuple(old[str(member)] for member in range(len(old)))) if old else None


def _initial(design: Arrays, ensemble: Ensemble) -> InitialFit:
    old, ends = design["stack"], design["grid"][[0, -1]]
    name = old["link"]["name"].tobytes().decode()
    numbers = (float(old["link"][k]) for k in ("offset", "factor", "top"))
    link, boosters, features = Link._make([name, *numbers, 1e-4]), _boosters(old.get("trees")), _features(old)
    splines = Splines(link, Ridge(_SPLINES + _SELECTION, old["splines"]))
    learners: dict[str, Any] = {"linear": Linear(Ridge(_LINEAR, old["linear"])), "splines": splines}
    learners |= {"trees": Trees(splines, boosters) if boosters else splines, "network": Network(link, ensemble)}
    learners |= {"joint": JointCurve(link, old.get("joint"))}
    shares = {name: float(share) for name, share in zip(learners, old["shares"], strict=False) if share > 0}
    missed = np.split(old.get("level_variances", np.empty((0, 1, 2))), 2, axis=-1)
    intercepts, slopes = map(RandomEffects, (old["effects"], old["level_slopes"]), missed)
    stack = Stack(link, features, {name: learners[name] for name in shares}, shares, intercepts, slopes)
    count = 6 + min(features.projection.shape[1], 24)
    selection = Ridge(_SELECTION, old["splines"][-count:] if old["splines"].size else np.zeros((count, 1)))
    return InitialFit(stack, selection, design["selection"], design.get("inner", np.array([-np.inf, np.inf])), ends)


def _columns(surface: Arrays, ensemble: Ensemble) -> Columns:
    old, imbalance = surface["design"], surface["design"]["imbalance"]
    initial = _initial(old, ensemble)
    joint = JointCurve(initial.stack.link, old["stack"]["joint"], True) if "joint_shapes" in old else None
    on_tried = {"slope": old["slope"], "fine": old["fine"]}
    on_grid = {"spread": old["spread"]} | ({"edge": old["edges"]} if "edges" in old else {})
    basis = DoseBasis(*(old["basis"][key] for key in ("tried", "table", "freedom")))
    figures = imbalance["least"], imbalance["explained"], surface["unidentified"], imbalance["overlap"]
    return Columns(
        tuple(map(tuple, json.loads(old["terms"].tobytes()))),
        initial,
        Treatment(basis, on_tried, old["grid"], on_grid, old["anchors"], surface["covered"]),
        Imbalance(_index(imbalance["propensity"]), _index(imbalance["membership"]), *map(float, figures)),  # type: ignore[arg-type]
        *(old["centres"], old["shapes"], joint, old.get("joint_shapes"), _boosters(old.get("trees"))),
    )


def _prior(columns: Columns, randomization: Randomization) -> Prior:
    """By which the curves are fitted again without a fold."""
    stack, basis = columns.stack, columns.treatment.basis
    unit = np.zeros((1, len(stack.features.projection)), np.float32), np.zeros((1, len(stack.slopes.members)), int)
    places = columns(*unit, basis.tried[None, :1]).places()
    mean, variances = np.zeros((2, sum(map(len, places.values()))))
    of_basis = basis.unshrunk * np.where(np.arange(len(basis.unshrunk)) < 2, 1, 1 / 16)
    for term in places.keys() - {*_FURTHER, *_LEARNED}:
        variances[places[term]] = np.resize(of_basis if term[1] == "basis" else 1.0, len(places[term])) / 4
    mean[places["one", "shape"]] = variances[places["one", "shape"]] = 0.5
    groups = []
    for term in (term for term in _LEARNED + _FURTHER if term in places and randomization.decides(term)):
        own = places[term]
        groups += [
            Group(each, 1 / max(len(own), 12), 1.0) for each in own[:, None] if term[0] != "one" and len(own) > 1
        ]
        groups += [Group(own, 1.0 if term in _LEARNED else 1 / 12, 1.0)] * (len(own) > 0)
    return Prior(basis, mean, variances, groups)


def _randomization(old: Arrays) -> Randomization:
    strata, offers = old.get("strata"), old.get("offers")
    within = WithinStrata(strata["code"], strata["evenness"], strata["units"]) if strata else Randomization()
    if not offers:
        return within
    return ByOffer(
        within, offers["offer"], offers["controls"], offers["modifiers"], float(offers["strength"]), 0.02, 0.15
    )


def _rows(name: str, old: Arrays, encoder: Encoder) -> Rows:
    features, steps, randomization = old["features"], old["short_term"], _randomization(old.get("lottery", {}))
    sampling = Sampling(name, np.arange(len(features)), old.get("cluster"), old["masses"], randomization)
    of_bridge = np.hstack([features, steps]), steps, features[:, 0], features[:, -1]
    return Rows(*encoder.split(old["units"]), old["dose"], old["fold"], *of_bridge, sampling)


def _scorer(curves: Curves, old: Arrays, plain: bool) -> version_4.Version4Scorer:
    history = _rows(OBSERVATIONAL, old["history"], curves.encoder)
    experiment = _rows(EXPERIMENTAL, old["experiment"], curves.encoder)
    imputed = Imputed.measured(old["experiment"]["values"])._replace(members=old["members"])
    samples = Samples(history, old["history"]["values"], experiment, imputed, old["steps"], scored=False)
    stored = old["history_covariance"], old["variances"], float(old["noise"])
    return version_4.Version4Scorer(curves, samples, np.empty(0), *stored, plain)


def _earlier_surface(old: Arrays) -> Any:
    basis = old["basis"] | {"units": earlier_features.UnitBasis(**old["basis"]["units"])}
    basis["doses"] = earlier_features.DoseBasis(**basis["doses"])
    return earlier_surface.Surface(earlier_surface.Basis(**basis), old["mean"], old["root"], old["uncorrected"])


def migrated(header: dict[str, Any], arrays: Arrays, method: Method, grounded: bool) -> Fitted:
    """The model in a file's `header` and nested `arrays`."""
    if "grounding" in arrays:
        header, arrays = version_3.migrated(header, arrays)
    encoder, ensemble = Encoder.from_dict(header["encoder"]), Ensemble(method, arrays["params"])
    network = None if grounded else ensemble
    record = arrays.get("record")
    plain = header.get("plain_averages", False)
    if old := arrays.get("curves"):
        columns = _columns(old, ensemble)
        randomization = _randomization(record["experiment"].get("lottery", {}) if record else {})
        numbers = old["coefficients"], old["root"], float(old["freedom"]), old["typical"]
        surface: Any = version_4.Surface(columns, _prior(columns, randomization), *numbers)
        curves = (version_4.Version3Curves if plain else Curves)(encoder, surface, network)
    else:
        curves = EarlierCurves(encoder, _earlier_surface(arrays["surface"]), network, ensemble=ensemble)
    x, sampled = arrays["reference"], arrays.get("population", {})
    population = Units(
        x, Sampling("population", np.arange(len(x)), sampled.get("cluster"), sampled.get("weight", np.ones(len(x))))
    )
    scorer = _scorer(curves, record | {"history": {"units": x} | record["history"]}, plain) if record else None
    return Fitted(
        curves, population, scorer, arrays["history"], arrays["weights"], arrays["dose_counts"], header["metrics"]
    )
