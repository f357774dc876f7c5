"""What each of a model's arguments is. The command line makes its options from these."""

from typing import Annotated, Any, TypeAlias

Number: TypeAlias = Annotated[Any, "number"]
Numbers: TypeAlias = Annotated[Any, "numbers"]  # one for each row
Response: TypeAlias = Annotated[Any, "response"]  # the same, but some may be missing
Labels: TypeAlias = Annotated[Any, "labels"]
Covariates: TypeAlias = Annotated[Any, "covariates"]  # named columns of numbers
Factors: TypeAlias = Annotated[Any, "factors"]  # named columns of labels
Counts: TypeAlias = Annotated[Any, "counts"]  # a table
Edges: TypeAlias = Annotated[Any, "edges"]  # a list of numbers for each dimension
Order: TypeAlias = Annotated[Any, "order"]
