"""The names that a paper gives the built-in algorithms."""

_PUBLISHED = {
    "dtc_oco": "DTC-OCO",
    "single_regularisation": "Single regularisation",
    "doubling": "Doubling DTC-OCO",
    "saddle_point": "Saddle point",
    "drift_plus_penalty": "Drift-plus-penalty",
    "coldq": "COLDQ",
    "recoo": "RECOO",
    "sinha_vaze": "Sinha-Vaze",
    "clasp": "CLASP",
}


def published_name(label: str) -> str:
    """A label that the user chose stays as it is."""
    return _PUBLISHED.get(label, label)
