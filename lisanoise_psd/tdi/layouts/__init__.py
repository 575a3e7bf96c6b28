"""One loader for each file layout, and the parts that they share.

A loader is `load(path, **options)`. It returns a `TDI`, or None if the file is not of its layout.

    loaders         mojito, mojito_processor, ldc, lisainstrument_files, plain_hdf5, numpy_files,
                    text_files; and in_memory, for what `TDI` is handed
    they read with  hdf5_columns, hdf5_direct, text_cells
    they interpret  column_names, unit_words, channel_roles
    they end with   a found_table, which reconciliation weighs against the user's options, its
                    timeline and the sample_evidence
"""
