"""The S3 requests that pyarrow lacks: a read in one request, a conditional write, and aborting an upload."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

_CHANGED = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")
_DENIED = (400, 401, 403)


def _place(path: str) -> dict[str, str]:
    return dict(zip(("Bucket", "Key"), path.split("/", 1)))


class Bucket:
    """It takes paths and raises OSError as pyarrow does, and reads its settings from the same URI."""

    def __init__(self, uri: str, region: str) -> None:
        import boto3
        from botocore.config import Config

        parts = urlsplit(uri)
        options = dict(parse_qsl(parts.query))
        if (endpoint := options.get("endpoint_override")) and "://" not in endpoint:
            endpoint = f"{options.get('scheme', 'https')}://{endpoint}"
        self._client = boto3.session.Session().client(
            "s3",
            region_name=region,
            endpoint_url=endpoint,
            verify=options.get("tls_ca_file_path"),
            aws_access_key_id=parts.username and unquote(parts.username),
            aws_secret_access_key=parts.password and unquote(parts.password),
            config=Config(
                proxies={},
                connect_timeout=5,
                retries={"total_max_attempts": 1},
                request_checksum_calculation="when_required",  # other makers' stores may lack the newer checksums
            ),
        )

    @contextlib.contextmanager
    def _unless(self, *codes: str) -> Iterator[list[str]]:
        """An answer with one of these codes ends the block, and is listed in place of an error."""
        from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError

        refusals: list[str] = []
        try:
            yield refusals
        except ClientError as error:
            refusals.append(error.response["Error"].get("Code"))
            if refusals[0] not in codes:
                status = error.response["ResponseMetadata"]["HTTPStatusCode"]
                raise (PermissionError if status in _DENIED else OSError)(f"status {status}: {error}") from None
        except NoCredentialsError as error:
            raise PermissionError(str(error)) from None
        except BotoCoreError as error:
            raise OSError(str(error)) from None

    def read(self, path: str) -> tuple[bytes | None, str | None]:
        """The content and its version, which are None if there is no such file."""
        with self._unless("NoSuchKey"):
            answer = self._client.get_object(**_place(path))
            return answer["Body"].read(), answer["ETag"]
        return None, None

    def replace(self, path: str, content: bytes, version: str | None) -> bool:
        """Write, unless the file is no longer at this version. Returns whether it wrote."""
        condition: dict[str, Any] = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        for terms in (condition, {}):  # a store that knows no conditions gets the plain write
            with self._unless(*_CHANGED, "NotImplemented") as refusals:
                self._client.put_object(Body=content, **_place(path), **terms)
            if refusals != ["NotImplemented"]:
                break
        return not refusals

    def abort_uploads(self, prefix: str, is_own: Callable[[str], bool]) -> None:
        """If it can, those whose paths after the prefix pass the test. Their parts are invisible, and are paid for."""
        bucket, start = _place(prefix).values()
        with contextlib.suppress(OSError), self._unless():
            for upload in self._client.list_multipart_uploads(Bucket=bucket, Prefix=start).get("Uploads", []):
                if is_own(upload["Key"].removeprefix(start)):
                    self._client.abort_multipart_upload(Bucket=bucket, Key=upload["Key"], UploadId=upload["UploadId"])
