"""`Auto`'s steps for many constraints: the paper's penalty, within a barrier on the bounds."""
