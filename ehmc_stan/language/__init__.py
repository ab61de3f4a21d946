"""Stan text: its syntax tree with scopes and types, rewrites, and the functions that we supply."""
