"""`gdro export`."""

from typing import Annotated

from gdro_dist.cli.common import Directory, existing_run
from gdro_dist.core.flags import option


def export(
    directory: Directory, mlflow: Annotated[str, option("The tracking URI, such as sqlite:///mlflow.db.")]
) -> None:
    """Log a finished run, tuning or sweep to MLflow. Exporting the same results again adds nothing."""
    from gdro_dist.report import mlflow_export

    print(mlflow_export.export(existing_run(directory), mlflow))
