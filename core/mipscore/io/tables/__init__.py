"""Tables that users supply: response tables, model spectra, and lists of positions."""

__all__: list[str] = []
