// Finds accesses that nothing orders: within a block, between blocks, and between streams. It follows memory.c.
// One clock counts all accesses, so a record from an earlier block or launch is known by its time.
enum { CELL_BYTES = 4, CELLS = 1 << 26, MAX_BLOCKS = 1 << 20, STREAMS = 256 };

typedef struct { u64 time; u32 block; u16 thread, stream; } Access;
typedef struct { u64 address; Access write, read, other_read; } Cell;  // The reads are by different threads.
// One block's accesses reach another only through: fence, atomic; then there: atomic, fence.
typedef struct { u64 fenced, barrier_before_fence; u8 did_atomic, acquired; } Fences;
typedef struct { u64 by_block, by_thread[MAX_THREADS]; } Release;

int checking_races;
u64 now, finished_until[STREAMS];  // Each stream's work up to this time comes before the present work.

static Cell *cells, shared_cells[SHARED];
static Release *releases;
static Fences fences[MAX_THREADS];
static u64 work_start, block_start, last_barrier, last_warp_barrier[MAX_THREADS / WARP];
static u32 block_number, stream_number;

void check_races(int on) {
  const int access = PROT_READ | PROT_WRITE, flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  if (!cells) {
    cells = mmap(0, CELLS * sizeof(Cell), access, flags, -1, 0);
    releases = mmap(0, MAX_BLOCKS * sizeof(Release), access, flags, -1, 0);
  }
  madvise(cells, CELLS * sizeof(Cell), MADV_DONTNEED);
  checking_races = on;
}

void begin_work(u32 stream) { stream_number = stream, work_start = ++now, block_number = 0; }

static void begin_block(void) {
  if (!checking_races) return;
  block_number = (block_number + 1) % MAX_BLOCKS;
  block_start = last_barrier = ++now;
  memset(fences, 0, sizeof fences);
}

static void pass_barrier(void) {
  if (!checking_races) return;
  u8 acquired = 0;
  last_barrier = ++now;
  for (u32 i = 0; i < MAX_THREADS; ++i) acquired |= fences[i].acquired;
  for (u32 i = 0; acquired && i < MAX_THREADS; ++i) fences[i].acquired = 1;
}

void pass_warp_barrier(void) {
  if (warp_is_fresh) last_warp_barrier[place.index / WARP] = ++now;
  warp_is_fresh = 0;  // Later lanes pass the same barrier after the first has moved on.
}

void fence(void) {
  Fences *mine = fences + place.index;
  mine->fenced = ++now, mine->barrier_before_fence = last_barrier, mine->acquired |= mine->did_atomic;
}

static void release_by_atomic(void) {
  Fences *mine = fences + place.index;
  Release *release = releases + block_number;
  mine->did_atomic = 1;
  if (mine->barrier_before_fence > release->by_block) release->by_block = mine->barrier_before_fence;
  release->by_thread[place.index] = mine->fenced;
}

static const char *race_with(const Access *earlier, int streams_only) {
  if (earlier->time < work_start) return earlier->time > finished_until[earlier->stream] ? "race between streams" : 0;
  if (streams_only) return 0;
  if (earlier->block == block_number) {
    const int same_warp = earlier->thread / WARP == place.index / WARP;
    if (earlier->thread == place.index || earlier->time < last_barrier) return 0;
    return same_warp && earlier->time < last_warp_barrier[place.index / WARP] ? 0 : "race within a block";
  }
  const Release *release = releases + earlier->block;
  const int released = earlier->time < release->by_block || earlier->time < release->by_thread[earlier->thread];
  return released && fences[place.index].acquired ? 0 : "race between blocks";
}

static const char *touch(Cell *cell, u32 kind, int streams_only) {
  const Access mine = {++now, block_number, place.index, stream_number};
  const char *race = race_with(&cell->write, streams_only);
  if (kind == READ) {
    if (cell->read.block != mine.block || cell->read.thread != mine.thread || cell->read.stream != mine.stream)
      cell->other_read = cell->read;
    cell->read = mine;
    return race;
  }
  if (kind == WRITE) cell->write = mine;
  return race ?: race_with(&cell->read, streams_only) ?: race_with(&cell->other_read, streams_only);
}

static Cell *cell_of(u64 address) {
  u64 slot = (address + (address >> 26) * 0x9e3779b1) % CELLS;
  while (cells[slot].address && cells[slot].address != address) slot = (slot + 1) % CELLS;
  cells[slot].address = address;
  return cells + slot;
}

static void watch_global(u64 address, u32 size, u32 kind) {
  if (kind == ATOMIC) release_by_atomic();
  for (u32 at = 0; at < size; at += CELL_BYTES) {
    const char *race = touch(cell_of(address + at), kind, kind == ATOMIC || launch.streams_only);
    if (race) fault(LAUNCH_FAILED, "%s, at %#lx", race, address);
  }
}

static void watch_shared(u32 offset, u32 size, u32 kind) {
  for (u32 at = offset; at < offset + size && kind != ATOMIC && !launch.streams_only; at += CELL_BYTES) {
    Cell *cell = shared_cells + at;
    if (cell->write.time < block_start) {
      if (kind == READ) fault(LAUNCH_FAILED, "read of uninitialised shared memory, at %#x", offset);
      memset(cell, 0, sizeof *cell);
    }
    const char *race = touch(cell, kind, 0);
    if (race) fault(LAUNCH_FAILED, "%s, in shared memory at %#x", race, offset);
  }
}

// For copies and libraries. Gives whether another stream may be using the range.
int range_races(u64 address, u64 size, u32 kind) {
  for (u64 at = 0; at < size; at += CELL_BYTES)
    if (touch(cell_of(address + at), kind, 1)) return 1;
  return 0;
}
