"""Devices behind an MQTT broker, through paho-mqtt."""

from loopwright.engine.spec import LinkSpec, Spec
from loopwright.engine.usage import Usage
from loopwright.links.building import importing
from loopwright_bridge import Link


def build(sharing: list[LinkSpec], spec: Spec) -> dict[str, Link]:
    (link,) = sharing
    with importing("mqtt", link.name):
        from loopwright.links.mqtt.connection import Broker
        from loopwright.links.mqtt.link import MqttLink

    return {link.name: MqttLink(Broker.of(link), link.timeout, Usage.of(link, spec))}
