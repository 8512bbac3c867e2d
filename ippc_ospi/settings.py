"""The base of every record that users write as TOML or pass from Python."""

from typing import Any, Self, cast

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic._internal._model_construction import ModelMetaclass

from ippc_ospi.errors import InputError, suggestion


class _Checked(ModelMetaclass):
    def __call__(cls, **values: Any) -> Any:
        """Pydantic builds nested tables without this, so a fault keeps its whole key."""
        return cast(Any, cls).checked(values, cls.__name__)


class Settings(BaseModel, metaclass=_Checked):
    """A validated record, whose errors name the key and where it came from."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, values: Any, where: str) -> Self:
        """Validate, with the first fault as a short message."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                schema = cls.model_json_schema()
                tables = (schema, *schema.get("$defs", {}).values())
                known = {name for table in tables for name in table.get("properties", ())}
                hint = suggestion(str(fault["loc"][-1]), known - {fault["loc"][-1]})
                raise InputError(f"{where}: unknown setting `{key}`{hint}") from None
            reason = fault["msg"].removeprefix("Value error, ")
            raise InputError(f"{where}: {f'`{key}`: ' if key else ''}{reason}") from None
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
