"""Studies, their Prefect flows, stored results, the report and the command line.

The public names are those that `caci` exports and the flows in `flows.deployments`;
the other modules may change.
"""

import os
from importlib.util import find_spec
from pathlib import Path

for _name in ("etl", "mechanisms"):
    _found = Path(getattr(find_spec(_name), "origin", None) or _name).resolve()
    if _found != Path(__file__).resolve().parents[1] / _name / "__init__.py":
        raise ImportError(f"caci's package {_name!r} is hidden by {_found}; `import caci_start` first, or rename that")

# Prefect reads these when it is first imported, so they are set before any module here can import it.
for _name, _value in {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}.items():
    os.environ.setdefault(_name, _value)
