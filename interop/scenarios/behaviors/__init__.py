"""What Linux lacks, against packets that scapy builds. It builds the expected ones as well."""

from . import compressed, domain, endpoints, generalized

__all__ = ["compressed", "domain", "endpoints", "generalized"]
