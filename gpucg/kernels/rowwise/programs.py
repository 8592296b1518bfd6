"""What the sparse kernels do in one row. `portable.sparse` says what they compute.

Numba compiles these for the CPU, and `cuda.translate` turns them into C++. Neither fuses or reorders
arithmetic, so both give the same bits. They keep to the part of Python that the translator knows.

A worker takes its rows in ascending order, and has `capacity` slots of each table. So a slot can be
stamped with a row or a position, and needs no clearing. With fewer slots than columns, they are hashed.
"""

import math
from typing import Any

from gpucg.kernels.portable.sparse import ANCHORED, BALANCED, DEPENDS, INFLUENCES, NEARLY_BALANCED, Figure

ENERGY, DISTANCE, COUPLING, POSITIVE, IS_BALANCED, HAS_TWO_COMPONENTS, HAS_THREE_COMPONENTS = map(int, Figure)


def row_statistics(
    row: int, worker: int, indptr: Any, indices: Any, data: Any, diagonal: Any, sums: Any, least: Any
) -> None:
    own = 0.0
    total = 0.0
    lowest = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        value = data[entry].real
        own += value if indices[entry] == row else 0.0
        lowest = min(lowest, 0.0 if indices[entry] == row else value)
        total += value
    diagonal[row] = own
    sums[row] = total
    least[row] = lowest


def absolute_product(row: int, worker: int, indptr: Any, indices: Any, data: Any, v: Any, out: Any) -> None:
    total = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        total += abs(data[entry]) * v[indices[entry]]
    out[row] = total


def rescale(
    row: int, worker: int, indptr: Any, indices: Any, data: Any, left: Any, right: Any, out: Any
) -> None:
    factor = left[row]
    for entry in range(indptr[row], indptr[row + 1]):
        out[entry] = data[entry] * (factor * right[indices[entry]])


def count_kept(row: int, worker: int, indptr: Any, keep: Any, counts: Any) -> None:
    count = 0
    for entry in range(indptr[row], indptr[row + 1]):
        count += keep[entry] != 0
    counts[row] = count


def copy_kept(
    row: int,
    worker: int,
    indptr: Any,
    indices: Any,
    data: Any,
    keep: Any,
    starts: Any,
    columns: Any,
    values: Any,
) -> None:
    entry = int(indptr[row])
    place = int(starts[row])
    end = int(starts[row + 1])
    while place < end:  # Writing every entry and then moving on, or not, is faster than a branch.
        columns[place] = indices[entry]
        values[place] = data[entry]
        place += keep[entry] != 0
        entry += 1


def mark_largest(row: int, worker: int, indptr: Any, indices: Any, data: Any, most: int, keep: Any) -> None:
    first = int(indptr[row])
    end = int(indptr[row + 1])
    for entry in range(first, end):
        keep[entry] = end - first <= most
    for _ in range(most if end - first > most else 0):
        best = -1
        for entry in range(first, end):
            if keep[entry] == 0 and (
                best < 0
                or data[entry] > data[best]
                or (data[entry] == data[best] and indices[entry] > indices[best])
            ):
                best = entry
        keep[best] = 1


def count_terms(row: int, worker: int, indptr: Any, indices: Any, inner_indptr: Any, counts: Any) -> None:
    count = 0
    for entry in range(indptr[row], indptr[row + 1]):
        count += inner_indptr[indices[entry] + 1] - inner_indptr[indices[entry]]
    counts[row] = count


def count_product(
    row: int, worker: int, indptr: Any, indices: Any, inner_indptr: Any, inner_indices: Any,
    table: Any, capacity: int, width: int, counts: Any,
) -> None:  # fmt: skip
    base = worker * capacity
    stamp = (row + 1) * width
    count = 0
    for entry in range(indptr[row], indptr[row + 1]):
        for inner in range(inner_indptr[indices[entry]], inner_indptr[indices[entry] + 1]):
            slot = int(inner_indices[inner])
            key = stamp + slot
            if capacity < width:
                slot = slot * 40503 & (capacity - 1)
                while table[base + slot] >= stamp and table[base + slot] != key:
                    slot = (slot + 1) & (capacity - 1)
            count += table[base + slot] != key
            table[base + slot] = key
    counts[row] = count


def fill_product(
    row: int, worker: int, indptr: Any, indices: Any, data: Any,
    inner_indptr: Any, inner_indices: Any, inner_data: Any,
    table: Any, capacity: int, width: int, starts: Any, columns: Any, values: Any,
) -> None:  # fmt: skip
    """A slot holds one more than the position of its column in the result."""
    base = worker * capacity
    first = int(starts[row])
    end = int(starts[row])
    for position in range(first, starts[row + 1]):
        values[position] = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        factor = data[entry]
        for inner in range(inner_indptr[indices[entry]], inner_indptr[indices[entry] + 1]):
            column = int(inner_indices[inner])
            slot = column
            if capacity < width:
                slot = column * 40503 & (capacity - 1)
                while table[base + slot] > first and columns[table[base + slot] - 1] != column:
                    slot = (slot + 1) & (capacity - 1)
            place = int(table[base + slot])
            is_new = int(place <= first)
            end += is_new
            place += (end - place) & -is_new
            table[base + slot] = place
            columns[place - 1] = column
            values[place - 1] += factor * inner_data[inner]


def strength(
    row: int, worker: int, indptr: Any, indices: Any, data: Any, bounds: Any, flags: Any, counts: Any
) -> None:
    own = bounds[row]
    count = 0
    for entry in range(indptr[row], indptr[row + 1]):
        other = bounds[indices[entry]]
        value = data[entry]
        beside = int(indices[entry] != row)
        free = beside & int(other > -math.inf)
        influences = free & int(value <= other) & int(own > -math.inf)
        flags[entry] = (
            DEPENDS * (free & int(value <= own)) + INFLUENCES * influences + ANCHORED * (beside - free)
        )
        count += influences
    counts[row] = count


def neighbour_max(
    index: int,
    worker: int,
    indptr: Any,
    indices: Any,
    flags: Any,
    wanted: int,
    keys: Any,
    rows: Any,
    out: Any,
) -> None:
    largest = 0
    for entry in range(indptr[rows[index]], indptr[rows[index] + 1]):
        largest = max(largest, int(keys[indices[entry]]) & -int(flags[entry] & wanted != 0))
    out[index] = largest


def choose_coarse(
    row: int, worker: int, indptr: Any, indices: Any, flags: Any, priorities: Any, is_coarse: Any
) -> None:
    if priorities[row] > 0:
        highest = 0
        for entry in range(indptr[row], indptr[row + 1]):
            is_strong = int(flags[entry] & (DEPENDS | INFLUENCES) != 0)
            highest = max(highest, int(priorities[indices[entry]]) & -is_strong)
        if priorities[row] > highest:
            is_coarse[row] = 1


def retire_decided(
    row: int, worker: int, indptr: Any, indices: Any, flags: Any, priorities: Any, is_coarse: Any
) -> None:
    if priorities[row] > 0:
        is_decided = int(is_coarse[row])
        for entry in range(indptr[row], indptr[row + 1]):
            is_decided |= int(flags[entry] & DEPENDS != 0) & int(is_coarse[indices[entry]])
        if is_decided:
            priorities[row] = 0


def count_fine_terms(
    row: int, worker: int, indptr: Any, indices: Any, coarse: Any, direct_indptr: Any, counts: Any
) -> None:
    """The most coarse rows that `interpolation` can reach from this one."""
    count = 0
    for entry in range(indptr[row], indptr[row + 1] if coarse[row] < 0 else 0):
        count += direct_indptr[indices[entry] + 1] - direct_indptr[indices[entry]]
    counts[row] = count


def mark_direct(
    row: int, worker: int, indptr: Any, indices: Any, data: Any, flags: Any, coarse: Any, keep: Any, sums: Any
) -> None:
    """The strong couplings of a fine row to coarse ones, and their sum."""
    total = 0.0
    is_fine = int(coarse[row] < 0)
    for entry in range(indptr[row], indptr[row + 1]):
        direct = is_fine & int(flags[entry] & DEPENDS != 0) & int(coarse[indices[entry]] >= 0)
        keep[entry] = direct
        total += data[entry] * direct
    sums[row] = total


def interpolation(
    row: int, worker: int, indptr: Any, indices: Any, data: Any, flags: Any, coarse: Any,
    keys: Any, coarse_keys: Any,
    direct_indptr: Any, direct_indices: Any, direct_data: Any, direct_sums: Any,
    table: Any, capacity: int, width: int, found: Any, weights: Any, room: int,
    most: int, counts: Any, columns: Any, values: Any,
) -> None:  # fmt: skip
    """Candidates gather in `found` and `weights`. The result has `most` places for each row."""
    if coarse[row] >= 0:
        counts[row] = 1
        columns[row * most] = coarse[row]
        values[row * most] = 1.0
        return
    base = worker * capacity
    first = worker * room
    stamp = (row + 1) * room
    count = 0
    lumped = 0.0
    total = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        through = int(indices[entry])
        value = data[entry]
        share = 1.0
        if through != row:
            if flags[entry] & DEPENDS == 0 or coarse[through] >= 0:
                lumped += value * int(flags[entry] & (DEPENDS | ANCHORED) == 0)
                continue
            share = value / (direct_sums[through] + value)
        lumped += value * share
        for inner in range(direct_indptr[through], direct_indptr[through + 1]):
            column = int(direct_indices[inner])
            slot = column
            if capacity < width:
                slot = column * 40503 & (capacity - 1)
                while table[base + slot] >= stamp and found[first + table[base + slot] - stamp] != column:
                    slot = (slot + 1) & (capacity - 1)
            place = table[base + slot] - stamp
            is_new = int(place < 0)
            place += (count - place) & -is_new
            count += is_new
            table[base + slot] = stamp + place
            found[first + place] = column
            weights[first + place] += share * direct_data[inner]
            total += share * direct_data[inner]
    kept = 0.0
    for rank in range(min(count, most)):
        best = rank
        top = 0.0
        for place in range(count if count > most else 0):
            tie = (keys[row] ^ coarse_keys[found[first + place]]) & 1023
            score = -weights[first + place] * (1 + 1e-9 * tie)
            best = place if score > top else best
            top = max(top, score)
        columns[row * most + rank] = found[first + best]
        values[row * most + rank] = weights[first + best]
        kept += weights[first + best]
        weights[first + best] = 0.0
    for rank in range(min(count, most)):
        values[row * most + rank] *= -(total / kept) / max(lumped, -total / 2)
    for place in range(count):
        weights[first + place] = 0.0
    counts[row] = min(count, most)


def pack_rows(
    row: int, worker: int, stride: int, indices: Any, data: Any, starts: Any, columns: Any, values: Any
) -> None:
    for rank in range(starts[row + 1] - starts[row]):
        columns[starts[row] + rank] = indices[row * stride + rank]
        values[starts[row] + rank] = data[row * stride + rank]


def orthonormalise(group: int, worker: int, indptr: Any, members: Any, m: int, Q: Any, R: Any) -> None:
    first = int(indptr[group])
    end = int(indptr[group + 1])
    corner = group * m * m
    for column in range(m):
        before = 0.0
        after = 0.0
        for member in range(first, end):
            before += (Q[members[member] * m + column] * Q[members[member] * m + column].conjugate()).real
        for earlier in range(column):
            overlap = R[corner + earlier * m + column]
            for member in range(first, end):
                overlap += Q[members[member] * m + earlier].conjugate() * Q[members[member] * m + column]
            for member in range(first, end):
                Q[members[member] * m + column] -= Q[members[member] * m + earlier] * overlap
            R[corner + earlier * m + column] = overlap
        for member in range(first, end):
            after += (Q[members[member] * m + column] * Q[members[member] * m + column].conjugate()).real
        length = math.sqrt(after) if after > 1e-20 * before else 0.0
        R[corner + column * m + column] = length
        for member in range(first, end):
            Q[members[member] * m + column] *= 1 / length if length > 0 else 0.0


def inverse_factor(
    row: int,
    worker: int,
    indptr: Any,
    indices: Any,
    data: Any,
    starts: Any,
    pattern: Any,
    factor: Any,
    work: Any,
    most: int,
) -> None:
    """The row g solves Lᴴ gᴴ = e_last, where L Lᴴ is A on the row's pattern."""
    lower = worker * most * most
    first = int(starts[row])
    size = int(starts[row + 1] - starts[row])
    definite = 1
    for i in range(size):
        entry = int(indptr[pattern[first + i]])
        end = int(indptr[pattern[first + i] + 1])
        for j in range(i + 1):
            span = end - entry  # Bisect, since one row of A may be very long.
            while span > 1:
                entry += span // 2 if indices[entry + span // 2] <= pattern[first + j] else 0
                span -= span // 2
            value = data[entry] * (1.0 if indices[entry] == pattern[first + j] else 0.0)
            for m in range(j):
                value -= work[lower + i * most + m] * work[lower + j * most + m].conjugate()
            if j < i:
                work[lower + i * most + j] = value * (1 / work[lower + j * most + j].real)
            else:
                definite &= int(value.real > 0)
                work[lower + i * most + i] = math.sqrt(abs(value.real))
    for back in range(size):
        i = size - 1 - back
        total = factor[first + i] + (1.0 if back == 0 else 0.0)
        for j in range(i + 1, size):
            total -= work[lower + j * most + i] * factor[first + j]
        factor[first + i] = total * (1 / work[lower + i * most + i].real)
    if not definite:
        factor[first + size - 1] = math.nan


def mark_diagonals(row: int, worker: int, indptr: Any, indices: Any, n: int, used: Any) -> None:
    """For the CPU alone, as all workers write to `used`."""
    for entry in range(indptr[row], indptr[row + 1]):
        if not used[n + indices[entry] - row]:  # Writing every time would bounce the cache line.
            used[n + indices[entry] - row] = 1


def number_diagonals(row: int, worker: int, indptr: Any, indices: Any, n: int, numbers: Any) -> None:
    for entry in range(indptr[row], indptr[row + 1]):
        numbers[entry] = n + indices[entry] - row


def measure_slices(
    row: int, worker: int, indptr: Any, indices: Any, data: Any, n: int, longest: int, height: int, sizes: Any
) -> None:
    """The first row of each slice finds its size. Rows of more than `longest` entries are left out."""
    if row % height == 0:
        width = 0
        for other in range(row, min(row + height, n)):
            length = int(indptr[other + 1] - indptr[other])
            width = max(width, length if length <= longest else 0)
        sizes[row // height] = height * width


def gather_adjoint(
    place: int, worker: int, indptr: Any, indices: Any, data: Any, rows: int, width: int, order: Any,
    starts: Any, columns: Any, values: Any,
) -> None:  # fmt: skip
    """For the GPU alone. `order` sorts the entries by column, and `starts` holds zeros."""
    entry = order[place]
    row = 0
    span = int(rows)
    while span > 1:
        row += span // 2 if indptr[row + span // 2] <= entry else 0
        span -= span // 2
    columns[place] = row
    values[place] = data[entry].conjugate()
    next_column = int(indices[order[place + 1]]) if place + 1 < indptr[rows] else width
    for column in range(indices[entry], next_column):
        starts[column + 1] = place + 1


def sample_rows(
    index: int, worker: int, indptr: Any, indices: Any, data: Any, rows: Any, count: int, first_row: int,
    most: int, figures: Any,
) -> None:  # fmt: skip
    """For the GPU alone."""
    first = int(indptr[rows[index]])
    end = min(int(indptr[rows[index] + 1]), first + most)
    diagonal = 0.0
    total = 0.0
    distance = 0.0
    coupling = 0.0
    positive = 0.0
    for entry in range(first, end):
        offset = abs(indices[entry] - rows[index] - first_row)
        total += data[entry].real
        distance += offset
        diagonal += 0.0 if offset else abs(data[entry])
        coupling += abs(data[entry]) if offset else 0.0
        positive += max(data[entry].real, 0.0) if offset else 0.0
    scale = diagonal if diagonal > 0 else 1.0
    figures[ENERGY * count + index] = abs(total) / scale
    figures[DISTANCE * count + index] = distance
    figures[COUPLING * count + index] = coupling / scale
    figures[POSITIVE * count + index] = positive / scale
    figures[IS_BALANCED * count + index] = abs(total) / scale < BALANCED
    for components in range(2, 4):
        imbalance = 0.0
        for part in range(components if end > first else 0):
            own = data[first] - data[first]
            for entry in range(first, end):
                if indices[entry] % components == part:
                    own += data[entry]
            imbalance += abs(own)
        is_nearly_balanced = imbalance < NEARLY_BALANCED * (diagonal + coupling)
        figures[(HAS_TWO_COMPONENTS + components - 2) * count + index] = is_nearly_balanced


def fill_diagonals(
    row: int,
    worker: int,
    indptr: Any,
    indices: Any,
    data: Any,
    offsets: Any,
    starts: Any,
    lowest: int,
    values: Any,
) -> None:
    """Copy the entries on diagonals from `lowest` up. Indices and offsets are both ascending."""
    diagonal = 0
    for entry in range(indptr[row], indptr[row + 1]):
        offset = indices[entry] - row
        while offsets[diagonal] < offset:
            diagonal += 1
        if offset >= lowest:
            values[starts[diagonal] + row] = data[entry]


def fill_slices(
    row: int, worker: int, indptr: Any, indices: Any, data: Any,
    longest: int, starts: Any, height: int, columns: Any, values: Any,
) -> None:  # fmt: skip
    """A row of more than `longest` entries is left empty."""
    slot = starts[row // height] + row % height
    end = starts[row // height + 1]
    for entry in range(indptr[row], indptr[row + 1] if indptr[row + 1] - indptr[row] <= longest else 0):
        columns[slot] = indices[entry]
        values[slot] = data[entry]
        slot += height
    while slot < end:
        columns[slot] = 0
        values[slot] = 0.0
        slot += height
