"""What labelled arrays, tables and images mean as fields, whether in a file or in memory."""
