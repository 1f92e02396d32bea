# The generator knows no text/csv. Glycast tells a file's format from its content, so plain bytes do as well.
content_type_overrides:
  text/csv: application/octet-stream
literal_enums: true
