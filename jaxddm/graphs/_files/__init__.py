"""Graph files as people have them. Every format is parsed to a `Raw`, which one function tidies."""
