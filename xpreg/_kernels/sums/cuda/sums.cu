// The means and centred products of ../moments.py, from rows of any strides and of most types.
// All arithmetic is in double, so that float32 data keep their digits and their range.
//
// The rows of a design are cut into *runs*, which are summed side by side. For a narrow design,
// `products` reads each run once, and `merge` joins the runs if there are several. For any other,
// `means` and `deviations` write the one centred copy that cuBLAS then multiplies.
//
// The constants are defined by source() in __init__.py, and arguments.py fills in the structs.

using int64 = long long;

extern __shared__ double shared_memory[];

// An array of up to three axes, with strides in elements. One that does not apply is null.
struct Cells {
    void* data;
    int64 stride0, stride1, stride2;
    int type;

    __device__ explicit operator bool() const { return data != nullptr; }

    __device__ double operator()(int64 i, int64 j, int64 k = 0) const {
        const int64 at = i * stride0 + j * stride1 + k * stride2;
        if (type == FLOAT64) return static_cast<const double*>(data)[at];
        if (type == FLOAT32) return double(static_cast<const float*>(data)[at]);
        if (type == INT8) return static_cast<const signed char*>(data)[at];
        if (type == UINT8) return static_cast<const unsigned char*>(data)[at];
        if (type == INT16) return static_cast<const short*>(data)[at];
        if (type == INT32) return static_cast<const int*>(data)[at];
        return double(static_cast<const int64*>(data)[at]);
    }

    __device__ void set(double x, int64 i, int64 j = 0, int64 k = 0) const {
        const int64 at = i * stride0 + j * stride1 + k * stride2;
        if (type == FLOAT64) static_cast<double*>(data)[at] = x;
        else if (type == FLOAT32) static_cast<float*>(data)[at] = float(x);
        else static_cast<int*>(data)[at] = int(x);
    }
};

// `Observations`. The columns of X and then the responses count as one table.
struct Rows {
    Cells X, y, weights, frequencies, exclude;
    int64 designs, n, run_rows;
    int p, columns, runs;
    bool drop_missing, centre;

    __device__ double operator()(int64 d, int64 row, int j) const {
        return j < p ? X(d, row, j) : y(d, j - p, row);
    }
    __device__ int64 end_of(int run) const {
        return (run + 1) * run_rows < n ? (run + 1) * run_rows : n;
    }
};

// A mean, as two numbers. With one, its rounding would spoil the products under a large offset.
struct Mean {
    double rough = 0, rest = 0;

    __device__ double from(double origin) const { return (rough - origin) + rest; }
    __device__ double deviation(double x) const { return (x - rough) - rest; }
};

// The mean of `count` means, which have the given shares. One of no share may hold anything.
template <class Share, class Part>
__device__ Mean mean_of(int64 count, Share share, Part part) {
    Mean mean;
#pragma unroll 1
    for (int64 i = 0; i < count; ++i)
        if (const double s = share(i); s > 0) mean.rough += s * part(i).rough;
#pragma unroll 1
    for (int64 i = 0; i < count; ++i)
        if (const double s = share(i); s > 0) mean.rest += s * part(i).from(mean.rough);
    return mean;
}

// What some rows add up to, besides their values.
struct Tally {
    double weight = 0, n = 0, dropped = 0, invalid = 0;

    __device__ void operator+=(const Tally& other) {
        weight += other.weight, n += other.n, dropped += other.dropped, invalid += other.invalid;
    }
};

// The sums of each run, in C order. They are null where no kernel needs them.
struct Runs {
    Tally* tallies;    // (designs, runs)
    Mean* means;       // (designs, runs, columns)
    double* products;  // (designs, runs, columns, columns): the lower triangle
};

// The Python class of this name.
struct Sums {
    Cells xx, xy, yy, x_mean, y_mean, n, weight, dropped, status;

    __device__ void set_product(const Rows& in, int64 d, int i, int j, double x) const {
        if (i < in.p) xx.set(x, d, i, j), xx.set(x, d, j, i);  // Here j <= i.
        else if (j < in.p) xy.set(x, d, i - in.p, j);
        else if (j == i) yy.set(x, d, i - in.p);
    }

    __device__ void set_mean(const Rows& in, int64 d, int j, Mean mean) const {
        if (j < in.p) x_mean.set(mean.from(0), d, j);
        else y_mean.set(mean.from(0), d, j - in.p);
    }

    __device__ void set_tally(const Rows& in, int64 d, Tally all) const {
        const bool vanishes = weight.type == FLOAT32 ? float(all.weight) == 0 : all.weight == 0;
        const bool underflows = in.weights && in.frequencies && all.n > 0 && vanishes;
        n.set(all.n, d), weight.set(all.weight, d), dropped.set(all.dropped, d);
        status.set(all.invalid > 0 || underflows ? BAD_WEIGHTS : 0, d);
    }
};

// One row's tally, as `row_weights` has it. A `gap` in its values deletes it.
__device__ Tally weigh(const Rows& in, int64 d, int64 row, bool gap) {
    Tally one{1, 1, 0, 0};
    const auto apply = [&](const Cells& factors, bool repeats) {
        if (!factors) return;
        const double factor = factors(d, row);
        if (in.drop_missing && isnan(factor)) {
            gap = true;
            return;
        }
        if (!(factor >= 0 && isfinite(factor))) one.invalid = 1;
        one.weight *= factor;
        one.n = factor > 0 ? (repeats ? one.n * factor : one.n) : 0;
    };
    apply(in.weights, false);
    apply(in.frequencies, true);
    return gap ? Tally{0, 0, one.n, one.invalid} : one;
}

// The sums of one run of one narrow design, by a block.
//
// It takes TILE rows at a time into shared memory. The rows before them count as one more, which
// lies at their mean and has all their weight; so centring that tile on its mean and adding its
// products is the update of Chan, Golub and LeVeque. A thread keeps PATCH x PATCH of the products.
struct Products {
    const Rows& in;
    const int64 d;

    const int rank = threadIdx.x, side = (in.columns + PATCH - 1) / PATCH;
    const int pitch = side * PATCH + 1;  // It is odd, so that a column is spread over the banks.
    double* const shares = shared_memory;  // Of each row, in the weight so far.
    double* const roots = shares + TILE + 1;
    double* const tile = roots + TILE + 1;

    Tally so_far{};  // In the first warp.
    Mean mean{};     // Of the column `rank`.
    double sums[PATCH][PATCH] = {};

    static_assert(TILE == WARP, "each row of a tile is weighed by one thread of the first warp");

    // Row 0 stands for the past.
    __device__ double& cell(int row, int j) const { return tile[row * pitch + j]; }

    __device__ void load(int64 top, int rows) const {
        if (in.X.stride1 == 1 && in.X.stride2 != 1) {  // Neighbouring threads read neighbours.
            for (int i = rank; i < rows * in.p; i += blockDim.x)
                cell(1 + i % rows, i / rows) = in.X(d, top + i % rows, i / rows);
        } else {
            for (int i = rank; i < rows * in.p; i += blockDim.x)
                cell(1 + i / in.p, i % in.p) = in.X(d, top + i / in.p, i % in.p);
        }
        for (int i = rank; i < rows * (in.columns - in.p); i += blockDim.x)
            cell(1 + i % rows, in.p + i / rows) = in.y(d, i / rows, top + i % rows);
    }

    __device__ bool has_gap(int row) const {
        bool gap = isnan(cell(row, in.p));
#pragma unroll 1
        for (int j = 0; j < in.p; ++j)
            gap |= isnan(cell(row, j)) && !(in.exclude && in.exclude(d, j) != 0);
        return gap;
    }

    __device__ static double across_warp(double x) {
#pragma unroll 1
        for (int distance = 1; distance < WARP; distance *= 2)
            x += __shfl_xor_sync(~0u, x, distance);
        return x;
    }

    // Only the weight is added up here. The rest of the tally stays with each thread until the end.
    __device__ void weigh_rows(int64 top, int rows) {
        Tally own;
        if (rank < rows) own = weigh(in, d, top + rank, in.drop_missing && has_gap(1 + rank));
        const double w = own.weight > 0 ? own.weight : 0, before = so_far.weight;
        own.weight = across_warp(w);
        so_far += own;
        const double total = so_far.weight > 0 ? so_far.weight : 1;
        shares[1 + rank] = w / total, roots[1 + rank] = sqrt(w);
        if (rank == 0) shares[0] = before / total, roots[0] = sqrt(before);
    }

    __device__ void centre_column(int rows) {
        const Mean past = mean;
        const auto part = [&](int64 row) { return row ? Mean{cell(row, rank), 0} : past; };
        if (in.centre) mean = mean_of(1 + rows, [&](int64 row) { return shares[row]; }, part);
#pragma unroll 1
        for (int row = 0; row <= rows; ++row) {
            const double deviation = part(row).from(mean.rough) - mean.rest;
            cell(row, rank) = roots[row] > 0 ? roots[row] * deviation : 0;
        }
    }

    // A patch takes every `side`-th column, so the patches of one triangle hold every pair.
    struct Patch {
        int i, j;
    };

    __device__ Patch patch() const {
        Patch at{0, rank};
        while (at.j > at.i) at.j -= ++at.i;
        return at;
    }

    __device__ void multiply(Patch at, int rows) {
#pragma unroll 1
        for (int row = 0; row <= rows; ++row) {
#pragma unroll
            for (int a = 0; a < PATCH; ++a) {
#pragma unroll
                for (int b = 0; b < PATCH; ++b)
                    sums[a][b] += cell(row, at.i + a * side) * cell(row, at.j + b * side);
            }
        }
    }

    __device__ void add_up(int run) {
        const Patch at = patch();
        for (int j = in.columns; j < side * PATCH; ++j)
            for (int row = rank; row <= TILE; row += blockDim.x) cell(row, j) = 0;
        for (int64 top = run * in.run_rows, end = in.end_of(run); top < end; top += TILE) {
            const int rows = end - top < TILE ? end - top : TILE;
            load(top, rows);
            __syncthreads();
            if (rank < WARP) weigh_rows(top, rows);
            __syncthreads();
            if (rank < in.columns) centre_column(rows);
            __syncthreads();
            if (at.i < side) multiply(at, rows);
            __syncthreads();
        }
        if (rank >= WARP) return;
        so_far.n = across_warp(so_far.n);
        so_far.dropped = across_warp(so_far.dropped);
        so_far.invalid = across_warp(so_far.invalid);
    }

    // Call `use(i, j, sum)` once for each pair with j <= i that this thread holds.
    template <class Use>
    __device__ void for_products(Use use) const {
        const Patch at = patch();
#pragma unroll
        for (int a = 0; a < PATCH; ++a) {
#pragma unroll
            for (int b = 0; b < PATCH; ++b) {
                const int i = at.i + a * side, j = at.j + b * side;
                if (at.i >= side || i >= in.columns || j >= in.columns) continue;
                if (j <= i || at.i != at.j) use(j <= i ? i : j, j <= i ? j : i, sums[a][b]);
            }
        }
    }
};

// A block for each run. It has a thread for each patch and for each column.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 1) products(
    const Rows in, const Runs runs, const Sums out
) {
    const int64 place = blockIdx.x, d = place / in.runs;
    const int rank = threadIdx.x, columns = in.columns;
    Products block{in, d};
    block.add_up(place % in.runs);
    if (in.runs == 1) {
        block.for_products([&](int i, int j, double x) { out.set_product(in, d, i, j, x); });
        if (rank < columns) out.set_mean(in, d, rank, block.mean);
        if (rank == 0) out.set_tally(in, d, block.so_far);
    } else {
        double* const matrix = runs.products + place * columns * columns;
        block.for_products([&](int i, int j, double x) { matrix[i * columns + j] = x; });
        if (rank < columns) runs.means[place * columns + rank] = block.mean;
        if (rank == 0) runs.tallies[place] = block.so_far;
    }
}

// The kernels from here on have a thread for each result, and their threads never meet.

__device__ inline int64 thread_number() { return int64(blockIdx.x) * blockDim.x + threadIdx.x; }

__device__ Tally tally_of_runs(const Rows& in, const Runs& runs, int64 d) {
    Tally all;
#pragma unroll 1
    for (int run = 0; run < in.runs; ++run) all += runs.tallies[d * in.runs + run];
    return all;
}

__device__ Mean mean_of_runs(const Rows& in, const Runs& runs, int64 d, int j, double weight) {
    return mean_of(
        in.centre && weight > 0 ? in.runs : 0,
        [&](int64 run) { return runs.tallies[d * in.runs + run].weight / weight; },
        [&](int64 run) { return runs.means[(d * in.runs + run) * in.columns + j]; }
    );
}

// A thread for each product of each design.
extern "C" __global__ void merge(const Rows in, const Runs runs, const Sums out) {
    const int columns = in.columns, cells = columns * columns, at = thread_number() % cells;
    const int i = at / columns, j = at % columns;
    const int64 d = thread_number() / cells;
    if (d >= in.designs || j > i) return;
    const Tally all = tally_of_runs(in, runs, d);
    const Mean left = mean_of_runs(in, runs, d, i, all.weight);
    const Mean right = mean_of_runs(in, runs, d, j, all.weight);
    double sum = 0;
#pragma unroll 1
    for (int64 place = d * in.runs; place < (d + 1) * in.runs; ++place) {
        const Mean* const means = runs.means + place * columns;
        const double root = sqrt(runs.tallies[place].weight);
        const double a = root * (means[i].from(left.rough) - left.rest);
        const double b = root * (means[j].from(right.rough) - right.rest);
        sum += runs.products[place * cells + at] + a * b;
    }
    out.set_product(in, d, i, j, sum);
    if (i == j) out.set_mean(in, d, i, left);
    if (at == 0) out.set_tally(in, d, all);
}

// One column of one run. Here `in.weights` are the rows' final weights, gaps allowed for.
struct Strip {
    const Rows& in;
    const int j = thread_number() % in.columns;
    const int64 place = thread_number() / in.columns, d = place / in.runs;
    const int run = place % in.runs;
    const int64 top = run * in.run_rows, end = in.end_of(run);

    __device__ double weight(int64 row) const {
        const double w = in.weights ? in.weights(d, row) : 1;
        return w > 0 ? w : 0;
    }
};

// A thread for each strip.
extern "C" __global__ void means(const Rows in, const Runs runs) {
    const Strip own{in};
    if (own.d >= in.designs) return;
    double weight = 0;
    for (int64 row = own.top; row < own.end; ++row) weight += own.weight(row);
    runs.means[own.place * in.columns + own.j] = mean_of(
        weight > 0 ? own.end - own.top : 0,
        [&](int64 i) { return own.weight(own.top + i) / weight; },
        [&](int64 i) { return Mean{in(own.d, own.top + i, own.j), 0}; }
    );
    if (own.j == 0) runs.tallies[own.place] = {weight, 0, 0, 0};
}

// The centred columns, times the roots of the weights.
struct Centred {
    Cells X, X_transposed, y;  // The second is null unless cuBLAS needs it.
    Cells squares;             // Of the responses, (designs, runs, M).
};

// A thread for each strip. Of the `Sums`, it gives the means.
extern "C" __global__ void deviations(const Rows in, const Runs runs, const Sums out, const Centred z) {
    const Strip own{in};
    const int64 d = own.d;
    const int j = own.j;
    if (d >= in.designs) return;
    const Mean mean = in.centre ? mean_of_runs(in, runs, d, j, tally_of_runs(in, runs, d).weight) : Mean{};
    double squares = 0;
#pragma unroll 1
    for (int64 row = own.top; row < own.end; ++row) {
        const double w = own.weight(row), x = w > 0 ? sqrt(w) * mean.deviation(in(d, row, j)) : 0;
        squares += x * x;
        if (j < in.p) z.X.set(x, d, row, j);
        else z.y.set(x, d, j - in.p, row);
        if (j < in.p && z.X_transposed) z.X_transposed.set(x, d, j, row);
    }
    if (j >= in.p) z.squares.set(squares, d, own.run, j - in.p);
    if (own.run == 0) out.set_mean(in, d, j, mean);
}
