"""Leaving `torch.compile`. It is imported apart, because PyTorch's compiler takes seconds to load."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.disable
def call_untraced(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    return function(*arguments, **options)
