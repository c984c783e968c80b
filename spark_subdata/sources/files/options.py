"""``storage_options=``: an object store's keys and endpoint, in any of the usual spellings."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from pyarrow import fs

from ...errors import SubdataError, unknown_name
from ...redaction import HIDDEN

StorageOptions = Mapping[str, Any]

_S3_SCHEMES = ("s3", "s3a", "s3n")
_AZURE_SCHEMES = ("abfs", "abfss", "az")
OBJECT_STORE_SCHEMES = (*_S3_SCHEMES, *_AZURE_SCHEMES, "gs", "gcs")
# Where a store of one's own names no region, this keeps the SDK from searching for one.
_DEFAULT_REGION = "us-east-1"


class _Key(NamedTuple):
    """What deltalake and pyiceberg call an option, and its other spellings, such as fsspec's."""

    deltalake: str | None
    pyiceberg: str | None
    others: tuple[str, ...] = ()


# By pyarrow's name.
_S3_KEYS = {
    "access_key": _Key("aws_access_key_id", "s3.access-key-id", ("access_key_id", "key")),
    "secret_key": _Key("aws_secret_access_key", "s3.secret-access-key", ("secret_access_key", "secret")),
    "session_token": _Key("aws_session_token", "s3.session-token", ("token",)),
    "region": _Key("aws_region", "s3.region", ("region_name", "aws_default_region")),
    "endpoint_override": _Key("aws_endpoint_url", "s3.endpoint", ("endpoint", "endpoint_url", "aws_endpoint")),
    "anonymous": _Key("aws_skip_signature", "s3.anonymous", ("anon",)),
    "scheme": _Key(None, None),
}
_AZURE_KEYS = {
    "account_name": _Key("azure_storage_account_name", "adls.account-name"),
    "account_key": _Key("azure_storage_account_key", "adls.account-key"),
    "sas_token": _Key("azure_storage_sas_token", "adls.sas-token"),
    "client_id": _Key("azure_client_id", "adls.client-id"),
    "client_secret": _Key("azure_client_secret", "adls.client-secret"),
    "tenant_id": _Key("azure_tenant_id", "adls.tenant-id"),
}
_SECRET_OPTIONS = ("access_key", "secret_key", "session_token", "account_key", "sas_token", "client_secret")
_OPTION_NAME = re.compile(r"[a-z]{1,12}|[a-z0-9]{1,12}([_.-][a-z]{1,12})+|[A-Z]{1,12}(_[A-Z]{1,12})+")
# An endpoint's own scheme says whether it is HTTP, and nothing here commits to a table.
_NEEDLESS = ("allow_http", "aws_allow_http", "aws_s3_allow_unsafe_rename")


@dataclass(frozen=True, repr=False)
class Access:
    """The options under pyarrow's names. They hold secrets, so they are never shown or saved."""

    is_s3: bool
    values: dict[str, Any]

    @classmethod
    def of(cls, uri: str, options: StorageOptions) -> Access:
        if not isinstance(options, Mapping):
            raise SubdataError(f"storage_options must be a dict, not a {type(options).__name__}.")
        scheme = urlsplit(uri).scheme
        if scheme not in _S3_SCHEMES + _AZURE_SCHEMES:
            raise SubdataError(
                f"storage_options are for S3 and Azure paths, not {scheme}:. Leave them out, and give the "
                "credentials in the environment."
            )
        if scheme in _S3_SCHEMES:
            return cls(True, _with_s3_defaults(_by_pyarrow_name(options, _S3_KEYS)))
        account = (urlsplit(uri).hostname or "").partition(".")[0] if "@" in urlsplit(uri).netloc else None
        values = _by_pyarrow_name(options, _AZURE_KEYS)
        return cls(False, {"account_name": account} | values if account else values)

    def open(self, uri: str) -> tuple[fs.FileSystem, str]:
        """pyarrow's file system, and the path in it."""
        authority, _, path = uri.partition("://")[2].partition("/")
        bucket = authority.partition("@")[0]
        try:
            if not self.is_s3:
                return fs.AzureFileSystem(**self.values), f"{bucket}/{path}"
            region = self.values.get("region") or fs.resolve_s3_region(bucket)
            return fs.S3FileSystem(**self.values | {"region": region}), f"{bucket}/{path}"
        except (AttributeError, ImportError, TypeError, ValueError) as error:
            raise SubdataError(f"pyarrow refuses the storage_options ({error}). Mend them, or upgrade it.") from None

    def for_pyiceberg(self) -> dict[str, str]:
        keys = _S3_KEYS if self.is_s3 else _AZURE_KEYS
        return {str(keys[name].pyiceberg): "true" if value is True else value for name, value in self.values.items()}


def _by_pyarrow_name(options: StorageOptions, keys: dict[str, _Key]) -> dict[str, Any]:
    names = {spelling: name for name, key in keys.items() for spelling in _spellings(name, key)}
    values: dict[str, Any] = {}
    for given, value in options.items():
        spelling = str(given).lower()
        if spelling == "client_kwargs":  # fsspec's
            values |= _by_pyarrow_name(value, keys)
        elif spelling in names:
            values[names[spelling]] = value
        elif spelling not in _NEEDLESS:
            # A key that was given without its name would otherwise be quoted here.
            raise unknown_name("storage option", given if _OPTION_NAME.fullmatch(str(given)) else HIDDEN, names)
    return {name: value for name, value in values.items() if value is not None}


def _with_s3_defaults(values: dict[str, Any]) -> dict[str, Any]:
    scheme = values.pop("scheme", "https")
    if str(values.pop("anonymous", False)).lower() == "true":
        values["anonymous"] = True
    endpoint = values.get("endpoint_override")
    if endpoint:
        values["endpoint_override"] = endpoint if "://" in endpoint else f"{scheme}://{endpoint}"
        values.setdefault("region", _DEFAULT_REGION)
    return values


def is_secret(option: str) -> bool:
    """Whether this is some spelling of an option whose value must never be shown."""
    keys = _S3_KEYS | _AZURE_KEYS
    return any(option.lower() in _spellings(name, keys[name]) for name in _SECRET_OPTIONS)


def _spellings(name: str, key: _Key) -> list[str]:
    return [spelling for spelling in (name, key.deltalake, key.pyiceberg, *key.others) if spelling]
