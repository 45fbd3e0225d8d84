"""`loopwright check`: validate a configuration and read its points."""

from loopwright.cli.arguments import ConfigArgument
from loopwright.errors import JobError
from loopwright.terminal import out


def command(config: ConfigArgument) -> None:
    """Validate a configuration, and read every point as `run` would. Nothing is written.

    The exit status is 1 if a point cannot be read, or gives a value that is believed to be wrong.
    """
    from loopwright.cli.link_check import check_links
    from loopwright.engine.links import build_links
    from loopwright.service.notices import warn_of_gaps
    from loopwright.service.project import Project

    spec = Project.load(config).config.spec
    links = build_links(spec)
    out.print(f"{config} is valid")
    unread, wrong = check_links(spec, links)
    warn_of_gaps(spec)
    causes = [f"{unread} of its links and points could not be read"] * bool(unread)
    causes += [f"{wrong} of its points {'looks' if wrong == 1 else 'look'} wrong"] * bool(wrong)
    if causes:
        raise JobError(f"{config}: {', and '.join(causes)}")
