"""What trials leave in a run directory: their shards, Tune's logs, and Optuna's studies.

Tune and SQLite need a local disk. For a directory elsewhere they work in a temporary copy, which is sent on.
"""

import contextlib
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import optuna

from gdro_dist.runs.store import Store

STUDY = "study.db"
_SHARDS, _LOGS = "validation/search", "tune"
_SENT_LOGS = ("events.out.tfevents*", "progress.csv", "params.json", "result.json")


class TrialFiles(contextlib.ExitStack):
    """For the trials of one Tuner, which has this `name` and keeps its logs in the `home` directory."""

    def __init__(self, home: Store, name: str) -> None:
        super().__init__()
        self.home, self.name = home, name
        self._copies: dict[str, tuple[Store, Path, set[str]]] = {}

    def _scratch(self) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="gdro-tune-")))

    def folder(self, store: Store) -> str:
        """Where trials find and write this directory's shards."""
        if store.is_local:
            return store.root
        if store.root not in self._copies:
            copy, names = self._scratch(), set(store.files(_SHARDS))
            for name in names:
                Store.at(str(copy)).write(name, store.read(name) or b"")
            self._copies[store.root] = store, copy, names
        return str(self._copies[store.root][1])

    def keep(self) -> None:
        for store, copy, sent in self._copies.values():
            for name in {path.relative_to(copy).as_posix() for path in copy.glob(f"{_SHARDS}/*/*/*.parquet")} - sent:
                store.write(name, (copy / name).read_bytes())
                sent.add(name)

    @contextlib.contextmanager
    def logs(self) -> Iterator[tuple[str, str]]:
        """Tune's storage path and its experiment's name."""
        root = Path(self.home.root) if self.home.is_local else self._scratch()
        shutil.rmtree(root / _LOGS / self.name, ignore_errors=True)  # a replay writes all of it again
        try:
            yield str(root / _LOGS), self.name
        finally:
            (root / _LOGS / self.name / "tuner.pkl").unlink(missing_ok=True)  # it holds the callbacks' secrets
        for pattern in () if self.home.is_local else _SENT_LOGS:
            for path in root.glob(f"{_LOGS}/{self.name}/*/{pattern}"):
                self.home.write(path.relative_to(root).as_posix(), path.read_bytes())


def keep_studies(store: Store, studies: dict[str, optuna.Study]) -> None:
    """One SQLite file, with a study for each name."""
    with tempfile.TemporaryDirectory(prefix="gdro-tune-") as scratch:
        storage = optuna.storages.RDBStorage(f"sqlite:///{(path := Path(scratch, STUDY))}")
        for name, study in studies.items():
            kept = optuna.create_study(storage=storage, study_name=name, directions=study.directions)
            with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
                kept.set_metric_names(study.metric_names or [])
            kept.add_trials(study.trials)
        storage.engine.dispose()
        store.write(STUDY, path.read_bytes())
