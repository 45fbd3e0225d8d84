"""`--rule` and `--option`, as design, identify and tune take them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from loopwright.errors import InputError
from loopwright.plugins import load_object

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from loopwright.tuning.design.from_model import UserRule
    from loopwright.tuning.rules.catalogue import Options

RULE_HELP = (
    "robust (the default), error-integral, jasim, mann, delta, pade, prc, simc, pareto, zn, zn-step, cohen-coon, "
    "tyreus-luyben, lambda, amigo; or your own function, as FILE.py:NAME."
)
RuleFlag = Annotated[str | None, typer.Option("--rule", metavar="RULE", help=RULE_HELP)]
OptionFlags = Annotated[
    list[str] | None,
    typer.Option(
        "--option", metavar="KEY=VALUE", help="An option of the rule, such as form=pid or ms=1.4. Repeatable."
    ),
]


def parse_rule(
    rule: "str | UserRule | None",
    pairs: "Sequence[str] | None" = None,
    *,
    defaults: "Mapping[str, object] | None" = None,
) -> "tuple[str | UserRule, Options]":
    """The rule, loaded if it is the user's own, and its checked options: `pairs` of KEY=VALUE over `defaults`."""
    from loopwright.tuning.design.from_model import check_rule

    given: dict[str, object] = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        key = key.strip().replace("-", "_")
        if not key or not equals:
            raise InputError(f'--option takes KEY=VALUE, such as ms=1.4, not "{pair}"')
        if key in given:
            raise InputError(f"--option {key} is given twice")
        given[key] = value
    chosen: str | UserRule = "robust" if rule is None else rule
    if isinstance(rule, str) and (":" in rule or rule.endswith(".py")):
        chosen = load_object(rule, Path())
        if not callable(chosen):
            raise InputError(f"{rule} must be a function from a FOPTD model to Gains, not {type(chosen).__name__}")
    return chosen, check_rule(chosen, {**(defaults or {}), **given})
