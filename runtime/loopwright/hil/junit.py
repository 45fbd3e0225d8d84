"""Results as JUnit XML: a suite for each scenario, and a case for each check."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from loopwright.hil.result import Outcome, Unfinished

_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def junit_xml(outcomes: Sequence[Outcome]) -> str:
    root = Element("testsuites", name="loopwright")
    root.extend(_suite(outcome) for outcome in outcomes)
    _count(root)
    indent(root)
    return _NOT_XML.sub("?", tostring(root, encoding="unicode")) + "\n"


def _suite(outcome: Outcome) -> Element:
    suite, classname = Element("testsuite", name=str(outcome.path)), outcome.path.stem
    if isinstance(outcome, Unfinished):
        case = SubElement(suite, "testcase", classname=classname, name="the scenario runs")
        SubElement(case, "error", message=outcome.cause).text = outcome.cause
    else:
        suite.set("time", f"{outcome.seconds:.3f}")
        SubElement(SubElement(suite, "properties"), "property", name="way", value=outcome.way)
        for check in outcome.checks:
            case = SubElement(suite, "testcase", classname=classname, name=check.name)
            if not check.passed:
                SubElement(case, "failure", message=check.measured).text = str(check)
            SubElement(case, "system-out").text = check.measured
        if outcome.warnings:
            SubElement(suite, "system-err").text = "\n".join(outcome.warnings)
    _count(suite)
    return suite


def _count(element: Element) -> None:
    for name, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
        element.set(name, str(len(element.findall(f".//{tag}"))))
