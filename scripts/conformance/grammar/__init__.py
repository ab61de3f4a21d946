"""The templates from which programs are generated. `conformance.writer` explains their notation."""
