"""Finding code by its name: a user's own, as a config's `module:name`, and the applications'."""

import importlib
import inspect
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

from gdro_dist.core.errors import InputError, suggestion

_folders: list[Path] = []
_loaded: set[str] = set()


def search_also(folder: Path) -> None:
    """Look for modules beside a config file, as well as in the working directory."""
    _folders.append(folder.resolve())


def is_path(name: str) -> bool:
    return ":" in name or "." in name


def module_and_name(path: str) -> tuple[str, str]:
    module_name, _, name = path.partition(":") if ":" in path else path.rpartition(".")
    return module_name, name


def resolve(path: str) -> Any:
    module_name, name = module_and_name(path)
    if not module_name or not name:
        raise InputError(f"'{path}' is not an import path. Write it like my_module:make_generator.")
    sys.path.extend(str(folder) for folder in {Path.cwd(), *_folders} if str(folder) not in sys.path)
    before = set(sys.modules)
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"'{path}' cannot be imported: {error}. "
            "Install it, or put it beside the config or in the working directory."
        ) from None
    _loaded.update(set(sys.modules) - before, [module_name])
    if not hasattr(module, name):
        public = [known for known in vars(module) if not known.startswith("_")]
        raise InputError(f"The module {module_name} has no '{name}'. {suggestion(name, public)}")
    return getattr(module, name)


def call(path: str, options: dict[str, Any]) -> Any:
    """What the factory at `path` makes. An object that is not a function or class stands for itself."""
    factory = resolve(path)
    if not (inspect.isroutine(factory) or inspect.isclass(factory)):
        return factory
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        raise InputError(
            f"{path} cannot be called with the options {sorted(options)}: {error}. "
            "It must be a factory that returns the object, and `options` are its arguments."
        ) from None
    return factory(**options)


def is_local(file: str | None) -> bool:
    """Whether this module file is the user's own, and not installed."""
    path = Path(file or "").resolve()
    installed = [Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1]]
    in_library = "site-packages" in path.parts or "dist-packages" in path.parts
    return path.is_file() and not in_library and not any(path.is_relative_to(folder) for folder in installed)


def local_modules() -> list[ModuleType]:
    """The user's modules that are not installed, and so have to travel to the workers."""
    return [sys.modules[name] for name in sorted(_loaded) if is_local(getattr(sys.modules.get(name), "__file__", None))]


def application_modules(name: str) -> list[str]:
    """The import path of each application's module of this name, such as `kinds`. None of them is imported."""
    files = sorted(Path(__file__).parent.with_name("apps").glob(f"*/{name}.py"))
    return [f"gdro_dist.apps.{file.parent.name}.{name}" for file in files]
