"""The Pipeline steps that go before `OrthogonalCP`."""
