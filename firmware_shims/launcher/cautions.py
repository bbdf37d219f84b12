"""What whoever gives the policy control is told first."""

import ast
from collections.abc import Iterator

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.checkout import Checkout
from selfdrive_e2e.firmware_shims.services import PUBLISHED
from selfdrive_e2e.firmware_shims.sources import parse_source, read_source
from selfdrive_e2e.manifest import Manifest

# Each fault of the shipped policy, by the suite of `eval --openpilot` that a bundle passes once it is rid of it.
KNOWN_FAULTS = {
    "longitudinal": (
        "its lead acceleration is always about zero, so in openpilot's default mode the car can hit a braking lead"
    ),
}


def cautions(manifest: Manifest | None, checkout: Checkout | None) -> Iterator[str]:
    """Either may be unknown: with a companion computer, the bundle and the checkout are on different machines."""
    if manifest and manifest.control_warning:
        yield manifest.control_warning
    if manifest and manifest.modeld:
        yield "a converted bundle has never been road-tested, and a passed log check is no road test"
    elif faults := [fault for suite, fault in KNOWN_FAULTS.items() if not (manifest and _has_passed(manifest, suite))]:
        bundle = "this bundle" if manifest else "the companion's bundle"
        yield (
            f"nothing here shows {bundle} to be free of what is wrong with the shipped policy:"
            + "".join(f"\n  - {fault}" for fault in faults)
            + "\n  The model card, docs/model-card.md, has the figures"
        )
    if checkout and (others := _other_outputs(checkout)):
        yield (
            f"this openpilot's modeld also publishes {', '.join(others)}, and the daemon does not. "
            "What depends on that will not work, and openpilot may refuse to engage"
        )


def _has_passed(manifest: Manifest, suite: str) -> bool:
    """In every whole run through openpilot's default mode. Elsewhere the car brakes on the action, not the leads."""
    tallies = [
        run.results[suite]
        for run in manifest.validation
        if run.closed_loop and run.settings.get("openpilot") and not run.settings.get("experimental")
        if suite in run.results and "limit" not in run.settings
    ]
    return bool(tallies) and all(tally.passed == tally.total for tally in tallies)


def _other_outputs(checkout: Checkout) -> list[str]:
    """The services that a fork's modeld lists together with ours."""
    path = checkout.package_root / "selfdrive" / "modeld" / "modeld.py"
    try:
        module = parse_source(read_source(path), path)
    except InputError:  # a fork may ship it compiled; and it is the process that we replace
        return []
    ours, others = set(map(checkout.wire_name, PUBLISHED)), set()
    for node in ast.walk(module):
        if isinstance(node, ast.List):
            listed = {item.value for item in node.elts if isinstance(item, ast.Constant)}
            if ours <= listed:
                others |= {name for name in checkout.ring_sizes if name in listed - ours}
    return sorted(others)
