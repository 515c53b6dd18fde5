"""Every constant that trades time against memory, or one way of working against another.

None of them changes a result, beyond rounding. Those marked *measured* come from `benchmarks/` on
two cores of an x86-64 server; *estimated* ones, which include all for a GPU, are orders of
magnitude. The tolerances, which do change results, are in `_kernels.problem.rule`.
A size that is compiled in, or that bounds a rounding error, stands beside its code.
"""

MB = 2**20

# The cost of work, for choosing a kernel and for cutting it into tasks

STEP_SECONDS = 3e-9
"""A compiled search's time for each column in each step. Measured."""
STEP_OVERHEAD_COLUMNS = 30
"""The fixed cost of a compiled step, as so many more columns. Measured."""
PRODUCT_SECONDS = 1e-10
"""A core's time to add one product to a Gram matrix. Measured."""
PORTABLE_SLOWDOWN = 6
"""The portable stepwise kernel's time on NumPy, over the compiled one's. Measured."""
ARRAY_STEP_SECONDS = 2e-4
"""The time of one step's array calls in the portable kernel, however small the batch. Measured."""
GROUPS_SLOWDOWN = 60
"""The time of the portable search among groups, over that of compiled single columns. Measured."""
COMPILED_GROUPS_SLOWDOWN = 3
"""The same for the compiled search among groups. Measured."""
FIXED_GROUPS_SLOWDOWN = 1.5
"""The portable search's time with tests of forced groups, over that without. Measured."""
IMPORT_NUMBA_SECONDS = 0.4
"""To import Numba and read a first kernel from its cache. Measured."""
LOAD_SECONDS = 0.01
"""To read a further kernel from the cache. Measured."""
ADVISE_AFTER_SECONDS = 5.0
"""The time lost for want of a compiled kernel, after which the user is told how to get it."""

# Which kernel suits which batch

ACROSS_MOST_COLUMNS = 24
"""Up to here, SIMD lanes across problems beat lanes across columns. Measured."""
ACROSS_LEAST_PROBLEMS = 256
"""The least batch on which they do. Measured."""
LONE_COLUMNS = 1000
"""From here on, NumPy searches singly at any batch size, to stay in the cache. Measured."""
LONE_PROBLEMS = 6.5
"""With few columns, the batch size at which lockstep catches up with searching singly. Measured."""
SMALL_COLUMNS, SMALL_CELLS, SMALL_STEPS = 32, 2**15, 1024
"""Up to these sizes, planning one problem takes longer than searching it. Measured."""
NARROW_MOST_COLUMNS, NARROW_LEAST_DESIGNS = 127, 8
"""Where one compiled pass over each design beats BLAS. Measured."""
WIDE_COLUMNS, ALWAYS_WIDE_COLUMNS, WIDE_RESPONSES = 1024, 4096, 16
"""With p above 2n, no Gram matrix is formed past the second, nor past the first for fewer
responses than the third. Measured."""

# Blocks, tiles and pieces on a CPU

THREAD_BYTES, PROCESS_BYTES = 32 * MB, 128 * MB
"""The working memory of one thread, and of all together."""
TILE_CELLS = 2**19
"""Cells of data centred at a time. On fewer, NumPy keeps the GIL in its products. Measured."""
MOMENTS_TILE_CELLS = 2**17
"""The same for `moments`, which has one thread, and so stays in the cache. Measured."""
LEAST_RUN_ROWS = 1024
"""The shortest run of rows whose products repay the cost of merging them. Measured."""
PIECE_CELLS = 2**18
"""Cells in each of a portable kernel's arrays. More would leave the cache. Measured."""
HISTORY_CELLS = 2**23
"""The most spare room in one search's history: 64 MB of float64."""
IDLE_SHARE, IDLE_CELLS = 0.4, 4096
"""Finished problems are set aside once they are this share of a batch, and this large. Measured."""
TRACED_TRIALS = 2
"""Whole trials of groups that a problem runs together in XLA, where few are needed. Estimated."""
XLA_BLOCK_BYTES = 16 * MB
"""The working memory of one block in XLA on a CPU. Measured."""

# The compiled search

CACHE_BYTES = MB
"""On matrices that together are smaller than this, no search waits for memory. Measured."""
MOST_TURNS, TURN_COLUMNS = 3, 600
"""The most searches that take turns in a thread, and the most columns among them. Measured."""

# Sums that problems share

READ_SECONDS, BLAS_SECONDS, COPY_SECONDS = 2.5e-10, 4e-11, 2e-9
"""A core's time to read a cell from memory, to add a product in BLAS, and to copy and centre a
cell in new memory. Measured."""
DOWNDATE_SECONDS = 8e-10
"""The time for each cell of a matrix from which a few rows are taken out. Measured."""
LOCKSTEP_SECONDS = 1e-8
"""What a portable step takes for each column, beyond a compiled one. Measured."""
GRAM_BYTES = 512 * MB
"""The most memory in Gram matrices that are formed only to save time."""
GAPS_TILE_CELLS = 2**17
"""Cells of responses, or of downdated matrices, that stay in the second-level cache. Measured."""
GAPS_GROUP_CELLS = 2**18
"""The cells of X in problems with the same rows that repay a grid of their own. Estimated."""
GAPS_MOST_SHARE, GAPS_MOST_SHARE_COMPILED = 0.4, 0.75
"""The share of missing rows past which summing afresh is quicker, or else needed. Measured."""
GAPS_LEAST_RESPONSES = 4
"""The fewest responses on a design that repay its shared products. Estimated."""
PAIRS_LEAST_WEIGHTINGS, PAIRS_MOST_COLUMNS = 8, 160
"""Where forming the products of all pairs of columns repays itself. Measured."""
IN_PLACE_TILE_CELLS = 2**16
"""Cells of a wide design that are converted at a time, in the second-level cache. Measured."""
WIDE_GROUP_RESPONSES = 8
"""The fewest responses with the same gaps that repay reading a wide design for them. Estimated."""
FILLED_CELLS = 2**23
"""With ``missing="mean"``, the most cells in filled copies of a shared X: 64 MB of float64."""

# Keys and windows

STRETCH_CELLS = 3 * 2**20
"""Cells of products in a stretch of windows, for the compiled part. Measured."""
PORTABLE_STRETCH_CELLS = 2**21
"""The same for NumPy, which has several copies. Measured."""
DEVICE_STRETCH_CELLS = 2**25
"""The same for other libraries, where each operation has a high fixed cost. Estimated."""
COMPILED_WINDOW_CELLS = 2**25
"""Cells of products in all windows, from which the compiled part repays its import. Measured."""
PADDING = 1.3
"""How many times as many rows a batch of keys may have as the keys do. Estimated."""
CALL_CELLS = 2**16
"""Cells of padding that cost about as much as one more search does. Estimated."""
BUCKET_CELLS = 2**20
"""The most cells of rows to gather at a time, unless one key has more: 8 MB of float64."""
SCAN_LOOP_CELLS = 100
"""The cells in a row from which a loop over NumPy's rows beats a scan in halves. Estimated."""

# Threads

RUNS_PER_THREAD = 16
"""The most runs that a thread's share is cut into, so that the caller can search too. Measured."""
MAX_THREADS = 32
"""The most threads that a call starts, unless the machine has more cores than that."""
PORTABLE_THREADS = 4
"""Python runs between array calls, so more than these would only queue for the GIL. Estimated."""
PORTABLE_THREAD_CELLS = 2**16
"""The least cells that keep a portable kernel's thread from waiting for the GIL. Measured."""
MIN_THREADED_SECONDS = 3e-3
"""The least work that repays starting threads. Measured."""
MIN_TASK_SECONDS = 3e-4
"""The least work that is worth handing to a running thread. Measured."""
BLOCK_SECONDS = 2e-2
"""The work in a block, against about 1 ms of Python to set it up. Measured."""
INTERRUPT_SECONDS = 0.2
"""The longest that a thread works before it could hear Ctrl-C, or advance a progress bar."""

# The search of subsets

DOUBLING_SECONDS = 3e-8
"""The portable kernel's time on NumPy, for each column of each subset. Measured."""
NODE_SECONDS = 2e-8
"""The compiled kernel's time for each column of each node. Measured."""
MOST_TREE_FLOATS = 2**28
"""The most memory that the tables along one branch of a tree may take: 2 GB."""
DOUBLING_CELLS = 2**17
"""The cells in one problem's largest table, unless there is memory to spare. Measured."""
DOUBLING_BYTES_PER_CELL = 128
"""The memory for each cell of that table, with all that is alive beside it. Estimated."""
RUN_PROBLEMS = 2**14
"""The problems that are chosen and then fitted at a time. Each run costs 1 ms of Python."""

# Dask

FAN_IN = 8
"""The most partial sums that one task merges, and so holds at once."""

# GPUs. All are estimated.

GPU_BYTES = 1024 * MB
"""The most memory in a chunk of input, in a block's sums, or in a kernel's scratch."""
GPU_TILE_CELLS, GPU_PIECE_CELLS = 2**26, 2**24
"""As `TILE_CELLS` and `PIECE_CELLS`."""
GPU_STEPS_PER_LOOK = 4
"""Steps between looks at a device, each of which waits for it."""
GPU_LAUNCH_TICKS = 2**28
"""Ticks of the device's clock after which a launch of the search pauses: 0.1 to 0.2 s."""
GPU_STEP_TICKS, GPU_CELL_TICKS = 4000, 50
"""The most ticks for a step, and for each cell of history that a thread reads in it."""
GPU_RUN_ROWS, GPU_RUNS_PER_PROCESSOR = 1024, 16
"""The least rows that a block sums, and the blocks that keep a multiprocessor busy."""
GPU_STRIP_ROWS = 64
"""The least rows of a column that one thread centres for cuBLAS."""
GPU_CORES = 50
"""How many cores of a CPU a GPU is worth, to a portable kernel."""
GPU_HALVINGS = 8
"""How often chunks are halved for want of memory, before they are too small to fill a GPU."""
GPU_LINK_BYTES_PER_SECOND = 8e9
"""Between pageable host memory and a GPU."""
GPU_CALL_SECONDS, GPU_START_SECONDS = 0.01, 3.0
"""For any call on a GPU; and to import its library, open the device and compile."""
GPU_MARGIN = 2
"""How many times quicker a GPU must promise to be, for ``backend="auto"`` to take it."""

# The bootstrap

RESAMPLE_CELLS, DRAW_CELLS = 2**22, 2**17
"""Frequencies searched at a time, and those counted at a time, in the cache. Measured."""

# Cross-validation. These bound memory and the size of a program; they were not measured.
FOLD_SEARCH_CELLS = 2**24
"""The frequencies, or the coefficients, of the folds that are searched at a time."""
FOLD_COPY_CELLS = 2**18
"""The cells of short folds that are copied at a time."""
MOST_MERGED_FOLDS = 32
"""The most folds whose sums are merged one by one, other than on NumPy."""
