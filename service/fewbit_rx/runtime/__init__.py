"""What the receivers share: input checks, model folders, back ends, threads and limits."""
