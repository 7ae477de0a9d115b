"""Columns that ride along with further dimensions, such as a retrieval's averaging kernel."""

from dataclasses import replace

from xda.errors import XdaError
from xda.io.names import POSITION
from xda.io.request import Request
from xda.io.roles import Roles, find_roles
from xda.io.table import Table, dimension_sizes


def with_roles(table: Table, request: Request) -> tuple[Table, Roles]:
    """The table with its arrays set apart, and the roles of the other columns."""
    roles = find_roles(table, request)
    observed = [table.columns[name] for name in roles.observed or [roles.columns["value"]]]
    riding = set(request.expected.riding)
    if request.variables and not request.expected.variables:
        listed = {own for each in observed for own in each.attribute("ancillary_variables").split()}
        riding |= {name for name, column in table.columns.items() if column.origin in listed}
    further = {dim for name in riding & table.columns.keys() for dim in table.columns[name].dims}
    further -= {dim for each in observed for dim in each.dims} | single_dims(table, roles)
    if not further:
        return table, roles
    if "obs" in further:
        raise XdaError(
            f"A column that rides along in {table.label} has a dimension 'obs' that the observed "
            "values lack. Give that dimension another name with Dataset.rename."
        )
    columns = {name: each for name, each in table.columns.items() if further.isdisjoint(each.dims)}
    arrays = {
        name: replace(each, declared=name not in riding or name in each.dims)
        for name, each in table.columns.items()
        if name not in columns and (name in riding or each.declared)
    }
    table = replace(table, columns=columns, arrays=arrays, further=frozenset(further))
    # The coordinates of the further dimensions no longer compete for the vertical position.
    return table, find_roles(table, request)


def single_dims(table: Table, roles: Roles) -> set[str]:
    """A buoy's one latitude or depth often has a dimension that its variables lack."""
    names = [roles.columns[role] for role in (*POSITION, "time") if role in roles.columns]
    sizes = dimension_sizes(table.columns[name] for name in names)
    return {dim for dim, size in sizes.items() if size == 1}
