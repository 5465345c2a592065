"""The families of this package, by the names that configs and saved files give them."""

from gdro_dist.adversaries.context_shift import ContextShift
from gdro_dist.adversaries.families import Family, LastLayer, LatentShift, Weights
from gdro_dist.adversaries.heads import Affine, Residual
from gdro_dist.adversaries.velocity_field import VelocityField

NAMED_FAMILIES: dict[str, type[Family]] = {
    "residual": Residual,
    "affine": Affine,
    "last_layer": LastLayer,
    "weights": Weights,
    "latent": LatentShift,
    "context": ContextShift,
}
SAVED_FAMILIES = NAMED_FAMILIES | {"velocity_field": VelocityField}
