"""The sensors and pins of the computer itself, as on a Raspberry Pi."""

from contextlib import suppress
from importlib import import_module

from loopwright.engine.spec import LinkSpec, Spec
from loopwright.engine.usage import Usage
from loopwright.links.building import importing
from loopwright.links.linux.link import LinuxLink
from loopwright.links.linux.points import GpioLine
from loopwright_bridge import Link


def build(sharing: list[LinkSpec], spec: Spec) -> dict[str, Link]:
    (link,) = sharing
    usage = Usage.of(link, spec)
    needed = any(isinstance(point, GpioLine) for point in usage.points)
    with importing("gpio", link.name) if needed else suppress(ImportError):  # a reload may bring the first line
        import_module("gpiod")
        import_module("loopwright.links.linux.gpio")  # now, so that no scan waits for the disk
    return {link.name: LinuxLink(link.settings["sysfs"], link.settings["chip"], usage)}
