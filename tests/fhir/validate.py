"""Checks resources, one on each line of a file, with fhir.resources and against the profiles: validate.py R4|R5 FILE"""

import json
import sys
from pathlib import Path

import fhir.resources
import fhir.resources.R4B


def targets(resource, member, resource_type):
    return [it for it in resource.get(member, []) if it["reference"].startswith(f"{resource_type}/")]


def has_nothing_empty(value):
    children = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    return value not in (None, "", [], {}) and all(map(has_nothing_empty, children))


def check_profile(resource, release):
    """FHIRcast's Observation in R4; IHE IRA's ObservationContent and ImagingSelectionContent in R5."""
    assert resource["subject"]["reference"].startswith("Patient/")
    studies, selections = (targets(resource, "derivedFrom", it) for it in ("ImagingStudy", "ImagingSelection"))
    if resource["resourceType"] == "ImagingSelection":
        assert release == "R5" and resource["status"] == "unknown"
        assert resource.get("derivedFrom", []) == studies
    else:
        assert resource["status"] and resource["code"] and resource["identifier"]
        assert len(studies) <= 1 and (release == "R5" or not selections)
    named = [it["valueReference"]["reference"] for it in resource.get("extension", [])]
    assert named == [f"#{it['id']}" for it in resource.get("contained", [])]


release, path = sys.argv[1:]
models = fhir.resources.R4B if release == "R4" else fhir.resources
lines = Path(path).read_text().splitlines()
for line in lines:
    resource = json.loads(line)
    models.get_fhir_model_class(resource["resourceType"]).model_validate_json(line)
    assert has_nothing_empty(resource), line
    if resource["resourceType"] in ("Observation", "ImagingSelection"):
        check_profile(resource, release)
print(len(lines), "valid")
