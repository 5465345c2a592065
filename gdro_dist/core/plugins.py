"""Finding the applications, without importing any of them."""

from pathlib import Path


def application_modules(name: str) -> list[str]:
    """The import path of each application's module or package of this name, such as `kinds` or `commands`."""
    folders = sorted(path.parent for path in Path(__file__).parent.with_name("apps").glob("*/__init__.py"))
    offering = [each for each in folders if (each / f"{name}.py").is_file() or (each / name / "__init__.py").is_file()]
    return [f"gdro_dist.apps.{folder.name}.{name}" for folder in offering]
