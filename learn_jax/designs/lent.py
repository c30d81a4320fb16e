"""An experiment whose outcomes a `Bridge` has imputed. They have that bridge's errors."""

from learn_jax.data.encoding import Prepared
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.sample import Sample
from learn_jax.score import Imputed, Sampling


@register
class Lent(Design):
    order = 1  # They come in as outcomes that have arrived.

    def imputed(
        self, prepared: Prepared, seen: Sample, sampling: Sampling, imputed: Imputed
    ) -> tuple[Imputed, Findings]:
        return prepared.lent(prepared, sampling, imputed) if prepared.lent else (imputed, ({}, []))
