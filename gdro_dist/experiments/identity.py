"""What decides a run's results, as far as that can be known before anything runs.

Where files lie, how many workers there are and what a secret is do not. The fingerprint covers the rest.
"""

from typing import Any

from gdro_dist.config.references import environment_digests
from gdro_dist.config.schema import Config
from gdro_dist.core import imports
from gdro_dist.core.code import code_digests
from gdro_dist.core.datasets import Dataset, fingerprint, named_file_digest
from gdro_dist.core.nested import dotted, leaves

_OF_NO_RESULT = ("callbacks", "concurrency", "seconds")  # of `tune`: a resumed search may have more time or machines


def _option_files(config: Config) -> dict[str, str]:
    """The digest of each file that is named to the user's code, by the option's key."""
    values = config.model_dump(mode="json", exclude_none=True)
    options = {name: {"options": values[name].get("of", values[name]).get("options")} for name in config.sections()}
    own_methods = [label for label, entry in config.methods.items() if entry.import_paths()]
    options["methods"] = {label: values["methods"][label] for label in own_methods}
    digests = {dotted(place): named_file_digest(value) for place, value in leaves(options)}
    return {key: digest for key, digest in digests.items() if digest is not None}


def _labels(dataset: Dataset) -> str:
    """A digest of the names, slices and dates that came with a factory's numbers."""
    splits = dataset.train, dataset.validation, dataset.test
    return fingerprint([dataset.columns, dataset.context_columns, [[split.slices, split.blocks] for split in splits]])


def identity_of(config: Config, dataset: Dataset, inputs: dict[str, str]) -> dict[str, Any]:
    settings = config.plain()
    settings |= {"ray": {"chunk_size": settings["ray"]["chunk_size"]}, "sweep": {}}
    for name, section in config.sections().items():
        ignored = (*section.locations, "require_checkpoint", "assume_unseen")
        settings[name] = {key: value for key, value in settings[name].items() if key not in ignored}
    settings["tune"] = {key: value for key, value in settings["tune"].items() if key not in _OF_NO_RESULT}
    if config.tune.space:  # such a search can go on
        settings["tune"]["trials"] = None
    modules = {imports.module_and_name(path)[0] for path in config.import_paths()}
    code = code_digests(name for name in modules if name.partition(".")[0] != "gdro_dist")
    sources = _option_files(config) | environment_digests(settings)
    if config.data.import_paths():
        sources["data's names, slices and dates"] = _labels(dataset)
    optional = {"code": code, "sources": sources}
    return {"config": settings, "inputs": inputs} | {key: digests for key, digests in optional.items() if digests}
