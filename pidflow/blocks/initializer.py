"""The Initializer object of every control block."""

from typing import Any

from idaes.core.initialization import InitializationStatus
from idaes.core.initialization.initializer_base import InitializerBase


class BlockInitializer(InitializerBase):
    """Runs a control block's `initialize` where IDAES expects an Initializer object."""

    def initialize(
        self,
        model: Any,
        initial_guesses: dict[str, float] | None = None,
        json_file: str | None = None,
        output_level: Any = None,
        exclude_unused_vars: bool = False,
    ) -> Any:
        """Load any guesses, then fit the block to the present values of its signals. Nothing is solved."""
        self.load_initial_guesses(model, initial_guesses=initial_guesses, json_file=json_file)
        for block in model.values() if model.is_indexed() else [model]:
            block.initialize_build()
        self._update_summary(model, "status", InitializationStatus.Ok)
        return InitializationStatus.Ok
