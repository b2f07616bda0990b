"""Problems from arrays, tables and other environments."""
