"""Range scans, which make a map metric with no given poses (Liu et al., LSFB, section 3.1)."""
