"""`loopwright check`: validate a configuration and read its points."""

import time
from typing import Annotated

from typer import Option

from loopwright.cli.arguments import ConfigArgument
from loopwright.errors import InputError, JobError
from loopwright.terminal import out, warn


def command(
    config: ConfigArgument,
    notify: Annotated[bool, Option("--notify", help="Also send a test message to each recipient in [notify].")] = False,
    list_: Annotated[
        str | None, Option("--list", metavar="LINK", help="Instead, list the points of this opcua or linux link.")
    ] = None,
    branch: Annotated[str | None, Option(metavar="NODE", help="With --list: the OPC UA node to look into.")] = None,
) -> None:
    """Validate a configuration, and read every point as `run` would. Nothing is written.

    The exit status is 1 if a point cannot be read, or gives a value that is believed to be wrong, or if a test
    message cannot be sent.
    """
    from loopwright.cli.link_check import check_links
    from loopwright.cli.point_list import list_points
    from loopwright.engine.links import build_links
    from loopwright.service.notices import gain_warnings, warn_of_gaps
    from loopwright.service.project import Project
    from loopwright.service.recipients import Message, Notice, recipients

    if list_ is not None:
        return list_points(Project.load(config), list_, branch)
    if branch is not None:
        raise InputError("--branch goes with --list LINK")
    loaded = Project.load(config).config
    spec, to_notify = loaded.spec, recipients(loaded.notify)
    if notify and not to_notify:
        raise InputError(f"{config}: --notify needs a [notify] table, with a webhook or apprise")
    links = build_links(spec)
    out.print(f"{config} is valid")
    unread, wrong = check_links(spec, links)
    warn_of_gaps(spec)
    for warning in (warning for loop in spec.loops.values() for warning in gain_warnings(loop, loop.parameters)):
        warn(warning)
    causes = [f"{unread} of its links and points could not be read"] * bool(unread)
    causes += [f"{wrong} of its points {'looks' if wrong == 1 else 'look'} wrong"] * bool(wrong)
    for recipient in to_notify if notify else ():
        try:
            recipient.send(Message(config.name, [Notice(time.time(), None, "test", None, "this is a test message")]))
            out.print(f"{recipient.key}: a test message was sent")
        except JobError as error:
            causes.append(f"a test message could not be sent to {recipient.key}: {error}")
    if causes:
        raise JobError(f"{config}: {', and '.join(causes)}")
