// The deferred sweep of ../search.py, fused: a team of threads takes a problem from its covariance
// matrix to its fitted model, and then starts on another.
//
// A team is part of a warp, a warp, or a block. Its thread of rank r owns the columns r, r + size,
// ..., so reads of a row coalesce, and only a column's owner ever writes to its entries. All threads
// of a team compute the same scalars from the same values, and so take the same branches.
//
// The type `real`, the status flags, the queue's priorities and the constants of the workspace's
// layout are defined by source() in __init__.py, and arguments.py fills in the structs.

using int64 = long long;

extern __shared__ real shared_memory[];

// An array of one or two axes, with strides in elements. One that does not apply is null.
template <class T>
struct View {
    T* data;
    int64 row_stride, column_stride;

    __device__ T& operator()(int64 i, int64 j = 0) const {
        return data[i * row_stride + j * column_stride];
    }
    __device__ explicit operator bool() const { return data != nullptr; }
};

// These four hold the fields of the Python classes of the same names.
struct Problems {
    View<const real> matrix, enter, remove, xx, xy, yx, yy, x_mean, y_mean, n, weight, divisor;
    View<const int64> offset, design;
    View<const int> status;
    View<const bool> force, start, exclude;
    int64 count, order, stride;  // B; the q of `Gram`; the stride of `Thresholds`
};

struct Outcome {
    View<real> coef, std_err, f_ratio, intercept, intercept_stderr, rss, r2, df, path_f, path_rss;
    View<int> n_steps, status, path_move;
    View<bool> selected;
};

struct Tolerances {
    real collinear, tie, noise, floor, constant, asymmetry, indefinite;
    real resolution, pivot_noise, product_noise, finest;
};

struct Rule {
    int p, max_features, max_size, max_steps, capacity, on_refusal, on_tiny_rss;
    bool forward, backward, greedy, intercept, untrusted_matrix, trace;
};

// Each team works in rows of p + TAIL numbers: VECTORS rows of vectors, and then the history. The
// first `resident` rows are in shared memory, and the rest in `scratch`.
struct Workspace {
    real* scratch;
    int resident;
};

__device__ inline real infinite() { return __int_as_float(0x7f800000); }
__device__ inline real not_a_number() { return __int_as_float(0x7fc00000); }
__device__ inline real larger(real a, real b) { return a > b ? a : b; }

// The threads that share a problem: a power of two of them, along the block's x axis.
struct Team {
    const int size = blockDim.x, rank = threadIdx.x;
    const unsigned lanes = size >= WARP ? ~0u : ((1u << size) - 1) << (threadIdx.y * size % WARP);

    __device__ bool owns(int j) const { return (j & (size - 1)) == rank; }

    // The only operation here that orders accesses to memory: votes and shuffles do not.
    __device__ void sync() const {
        if (size > WARP) __syncthreads();
        else __syncwarp(lanes);
    }

    __device__ bool any(bool x) const {
        return size > WARP ? __syncthreads_or(x) : __any_sync(lanes, x);
    }

    // `combine` must commute, so that every thread ends with the same bits.
    template <class T, class Combine>
    __device__ T reduce(T x, Combine combine) const {
#pragma unroll 1
        for (int distance = 1; distance < size && distance < WARP; distance *= 2)
            x = combine(x, __shfl_xor_sync(lanes, x, distance));
        if (size <= WARP) return x;
        if (rank % WARP == 0) shared_memory[rank / WARP] = x;
        sync();
        x = T(shared_memory[0]);
#pragma unroll 1
        for (int warp = 1; warp < size / WARP; ++warp) x = combine(x, T(shared_memory[warp]));
        sync();
        return x;
    }

    __device__ real sum(real x) const {
        return reduce(x, [](real a, real b) { return a + b; });
    }
    __device__ real largest(real x) const {
        return reduce(x, [](real a, real b) { return larger(a, b); });
    }
    __device__ int least(int x) const {
        return reduce(x, [](int a, int b) { return a < b ? a : b; });
    }
};

// A loop over the indices below `end` that this thread owns. They are too few to repay unrolling.
#define FOR_OWN(j, end) _Pragma("unroll 1") for (int j = team.rank; j < (end); j += team.size)

enum Role : unsigned char { OPEN, REFUSED, INSIDE, FIXED };

struct Column {
    Role role;
    unsigned char priority;  // In the queue of forced, starting and replayed columns; or 0.
};

// What follows u in a row of the history.
enum Tail {
    WEIGHT,  // 1 / d
    PIVOT,   // k
    FACTOR,  // The share of u in the row that is being rebuilt.
};

static_assert(FACTOR + 1 == TAIL && sizeof(Column) <= sizeof(real), "the workspace is too narrow");

// One problem's search.
struct Search {
    const Problems& in;
    const Rule& rule;
    const Tolerances& tol;
    const Outcome& out;
    const int64 b;
    real* const near;  // The workspace's rows in shared memory,
    real* const far;   // and those in global memory.
    const int resident;

    const Team team{};
    const int p = rule.p;
    real* const scale = row(0);  // 1 / standard deviation; 0 for an excluded or constant column
    real* const diagonal = row(1);
    real* const response = row(2);
    Column* const columns = reinterpret_cast<Column*>(row(VECTORS - 1));

    const real spread = sqrt(in.yy(b));
    int status = in.status(b), size = 0, n_steps = 0, length = 0;
    real rss = 1;

    __device__ real* row(int i) const {
        const int width = p + TAIL;
        return i < resident ? near + i * width : far + int64(i - resident) * width;
    }
    __device__ real* history(int t) const { return row(VECTORS + t); }

    __device__ bool failed() const { return status & FAILED; }
    __device__ bool inside(int j) const { return columns[j].role >= INSIDE; }
    __device__ real df() const { return in.n(b) - real(rule.intercept) - real(size); }
    __device__ real in_units(real share) const { return share * spread * spread * in.divisor(b); }
    __device__ bool has_room() const { return df() >= 2 && size < rule.max_size; }

    // Whether more than rounding error is left of a column outside the model.
    __device__ bool stands_clear(int j) const {
        return diagonal[j] > tol.pivot_noise || fabs(response[j]) > tol.product_noise;
    }

    __device__ void flag(bool condition, int fault) {
        if (condition && !failed()) status |= fault;
    }

    __device__ void run() {
        standardise();
        if (!failed()) search();
        if (!failed()) judge_rss();
        if (failed()) {
            report_failure();
        } else {
            report_columns();
            report_fit();
        }
        if (rule.trace) pad_path();
    }

    // Find the scales, and check all that can be checked before the search.
    __device__ void standardise() {
        const real y_mean = in.y_mean ? in.y_mean(b) : 0;
        const real rounding_of_mean = tol.constant * sqrt(in.weight(b) / in.divisor(b));
        const bool responds = spread > rounding_of_mean * fabs(y_mean);
        bool finite = isfinite(in.yy(b)) && isfinite(y_mean);
        finite = finite && isfinite(in.n(b)) && isfinite(in.weight(b));
        bool improper = in.yy(b) < 0, constant = false;

        FOR_OWN(j, p) {
            scale[j] = 0;
            columns[j] = {OPEN, 0};
            if (in.force && in.force(b, j)) columns[j].priority = FORCED;
            if (in.exclude && in.exclude(b, j)) continue;

            const real xx = in.xx(b, j), xy = in.xy(b, j), yx = in.yx ? in.yx(b, j) : xy;
            const real mean = in.x_mean ? in.x_mean(b, j) : 0, deviation = sqrt(xx);
            finite = finite && isfinite(xx) && isfinite(xy) && isfinite(yx) && isfinite(mean);
            improper |= xx < 0;
            if (deviation > rounding_of_mean * fabs(mean)) {
                scale[j] = 1 / deviation;
                improper |= responds && fabs(xy - yx) * scale[j] > tol.asymmetry * spread;
                if (in.start && in.start(b, j) && !columns[j].priority)
                    columns[j].priority = STARTING;
            } else {
                constant = true;
            }
        }
        flag(in.n(b) < 1 + rule.intercept || in.divisor(b) <= 0, TOO_FEW_ROWS);
        flag(team.any(!finite), NONFINITE);
        flag(team.any(improper), NOT_COVARIANCE);
        flag(!responds, CONSTANT_RESPONSE);
        flag(team.any(constant), COLLINEAR);
    }

    // Go to the empty model and history. Any columns in the model queue to enter anew.
    __device__ void restart() {
        const real reciprocal = 1 / spread;
        FOR_OWN(j, p) {
            if (inside(j)) columns[j] = {OPEN, REPLAYED};
            diagonal[j] = scale[j] > 0;
            response[j] = scale[j] > 0 ? in.xy(b, j) * (scale[j] * reciprocal) : 0;
        }
        rss = 1;
        size = length = 0;
    }

    struct Move {
        int k = -1;        // The pivot; negative if there is no move.
        int priority = 0;  // 0 unless the column comes from the queue.
        bool drop = false;
    };

    // Move until no move is left.
    __device__ void search() {
        bool waiting = in.force || in.start, just_added = false;
        restart();
        while (is_sound()) {
            Move move = waiting ? next_in_queue() : Move{};
            waiting = move.priority > 0;
            if (!waiting) move = best_move(just_added);
            if (move.k < 0) return;
            if (length == rule.capacity) {
                restart();
                waiting = true;
            } else if (make(move) && !waiting) {
                just_added = !move.drop;
                ++n_steps;
            }
        }
    }

    // Whether the swept matrix can still be a covariance's. If not, the problem fails.
    __device__ bool is_sound() {
        bool sound = !(rss < -tol.indefinite);
        FOR_OWN(j, p)
            sound &= isfinite(diagonal[j]) && (inside(j) || diagonal[j] >= -tol.indefinite);
        if (team.any(!sound)) diagnose();
        return !failed();
    }

    // Name the fault in a matrix. A NaN or an infinity in any row has ended up on the diagonal.
    __device__ void diagnose() {
        bool finite = true;
        FOR_OWN(j, p) finite &= isfinite(diagonal[j]);
        flag(true, team.any(!finite) ? NONFINITE : NOT_COVARIANCE);
    }

    // The first column of the highest priority, after striking off those that cannot enter.
    __device__ Move next_in_queue() {
        const bool room = has_room();
        bool left_out = false, barred = false;
        int top = 0, k = p;
        FOR_OWN(j, p) {
            const int priority = columns[j].priority;
            if (priority != REPLAYED && !(room && diagonal[j] > tol.collinear)) {
                left_out |= priority > 0;
                barred |= priority > 0 && room && stands_clear(j);
                columns[j].priority = 0;
            } else if (priority > top) {
                top = priority;
                k = j;
            }
        }
        flag(team.any(left_out), COLLINEAR);
        flag(team.any(barred), rule.on_refusal);
        const int priority = -team.least(-top);
        return priority ? Move{team.least(top == priority ? k : p), priority} : Move{};
    }

    // The fall in RSS from dropping or adding column j, or minus infinity if that is not allowed.
    __device__ real score(int j, bool drop) const {
        const Role role = columns[j].role;
        const bool allowed = drop ? role == INSIDE : role == OPEN && diagonal[j] > tol.collinear;
        return allowed ? response[j] * response[j] / diagonal[j] : -infinite();
    }

    struct Verdict {
        bool add, drop;
    };

    // Whether an add of this gain is to be made, or a drop of this loss; never both.
    __device__ Verdict worthwhile(real gain, real loss, bool just_added) const {
        const int64 at = in.offset(b) + size * in.stride;
        const real enter = in.enter(at + in.stride), remove = in.remove(at);
        const real df_now = rule.greedy ? 1 : df(), df_added = rule.greedy ? 1 : df() - 1;
        const real rss_now = larger(rss, tol.floor), rss_added = larger(rss - gain, tol.floor);
        bool add = rule.forward && has_room() && size < rule.max_features && rss > tol.floor;
        add = add && gain > tol.noise && gain * df_added > enter * (1 + tol.tie) * rss_added;
        bool drop = rule.backward && loss * df_now < remove * (1 - tol.tie) * rss_now;
        drop = drop || (size > rule.max_features && loss < infinite());
        if (add && drop) {  // A greedy rule compares exp(criterion / n) after either move.
            const real rss_dropped = larger(rss + loss, tol.floor);
            drop = rule.greedy ? rss_dropped / (1 + remove) <= rss_added * (1 + enter) : just_added;
        }
        return {add && !drop, drop};
    }

    // The most that the RSS might fall by a column that `tol` bars; or minus infinity.
    __device__ real hidden_gain() const {
        real gain = -infinite();
        FOR_OWN(j, p) {
            if (inside(j) || diagonal[j] > tol.collinear || !stands_clear(j)) continue;
            const real pivot = larger(fabs(diagonal[j]) - tol.pivot_noise, tol.finest);
            gain = larger(response[j] * response[j] / pivot, gain);
        }
        return team.largest(gain);
    }

    __device__ Move best_move(bool just_added) {
        real gain = -infinite(), loss = -infinite();
        FOR_OWN(j, p) {
            const bool drop = inside(j);
            const real change = score(j, drop);
            if (drop) loss = larger(change, loss);
            else gain = larger(change, gain);
        }
        gain = team.largest(gain);
        loss = -team.largest(loss);
        if (const real hidden = hidden_gain(); hidden > gain)
            flag(worthwhile(hidden, loss, just_added).add, rule.on_refusal);

        const auto [add, drop] = worthwhile(gain, loss, just_added);
        if (!add && !drop) return {};
        if (n_steps >= rule.max_steps) {
            status |= STEP_LIMIT;
            return {};
        }

        // Of the columns that tie with the best, the first.
        const real best = drop ? -loss : gain, tied = best - (fabs(best) * tol.tie + tol.noise);
        int k = team.rank;
        while (k < p && !(score(k, drop) >= tied)) k += team.size;
        k = team.least(k);
        flag(k >= p, NOT_COVARIANCE);  // The gain overflowed, which no correlation allows.
        return k < p ? Move{k, 0, drop} : Move{};
    }

    // Sweep on the move's pivot, unless it would inflate a variance. Returns whether it did.
    __device__ bool make(const Move move) {
        const int k = move.k;
        const int64 top = in.design(b) * in.order;

        // Between these two barriers, and only here, the search reads other threads' columns.
        team.sync();
        const real d = diagonal[k], v = response[k], own = scale[k], weight = 1 / d;
        bool skew = false;
        FOR_OWN(t, length) {
            real* const u = history(t);
            u[p + FACTOR] = u[k] * u[p + WEIGHT];
            if (rule.untrusted_matrix) {
                const int i = int(u[p + PIVOT]);
                const real gap = in.matrix(top + k, i) - in.matrix(top + i, k);
                skew |= fabs(gap) * scale[i] * own > tol.asymmetry;
            }
        }
        team.sync();

        // Rebuild row k at the end of the history, and put it to Clarke's test.
        real* const u = history(length);
        bool inflated = false, finite = true;
        FOR_OWN(j, p) {
            real x = 0;
            if (scale[j] > 0) {
                x = in.matrix(top + k, j) * scale[j] * own;
                for (int t = 0; t < length; ++t) x -= history(t)[p + FACTOR] * history(t)[j];
            }
            u[j] = j == k ? d - (d < 0 ? -1 : 1) : x;
            inflated |= inside(j) && (x * x * weight - diagonal[j]) * tol.collinear > 1;
            finite &= isfinite(x);
        }
        if (!move.drop && move.priority != REPLAYED && team.any(inflated)) {
            if (team.owns(k)) columns[k] = {REFUSED, 0};
            flag(team.any(!finite), NONFINITE);
            flag(move.priority > 0, COLLINEAR);
            flag(true, rule.on_refusal);
            return false;
        }

        const real change = v * v * weight;
        if (rule.trace && !move.priority && team.owns(n_steps)) record(move, change);
        sweep(move, v, weight);
        rss -= change;
        if (rule.untrusted_matrix && team.any(skew)) diagnose();
        return true;
    }

    // Apply the row that has just been rebuilt, and keep it in the history.
    __device__ void sweep(const Move move, real v, real weight) {
        real* const u = history(length);
        FOR_OWN(j, p) {
            if (j == move.k) {
                diagonal[j] = -weight;
                response[j] = v * fabs(weight);
                columns[j] = {move.drop ? OPEN : in.force && in.force(b, j) ? FIXED : INSIDE, 0};
                u[p + WEIGHT] = weight;
                u[p + PIVOT] = real(j);
            } else {
                diagonal[j] -= u[j] * u[j] * weight;
                response[j] -= u[j] * (v * weight);
                if (move.drop && columns[j].role == REFUSED) columns[j].role = OPEN;
            }
        }
        size += move.drop ? -1 : 1;
        ++length;
    }

    // Add a move to the path, before it is made.
    __device__ void record(const Move move, real change) const {
        const real after = rss - change, rss_big = larger(move.drop ? rss : after, tol.floor);
        out.path_move(b, n_steps) = move.drop ? -1 - move.k : move.k + 1;
        out.path_f(b, n_steps) = fabs(change) * (move.drop ? df() : df() - 1) / rss_big;
        out.path_rss(b, n_steps) = after > tol.floor ? in_units(after) : 0;
    }

    // The last check of the matrix, and the recognition of a perfect fit.
    __device__ void judge_rss() {
        const real slack = fabs(rss) + tol.indefinite;
        real norm = 0;
        bool excess = false;
        FOR_OWN(j, p) {
            const real square = response[j] * response[j];
            if (inside(j)) norm += square;
            else excess |= square > (fabs(diagonal[j]) + tol.indefinite) * slack;
        }
        flag(rule.untrusted_matrix && team.any(excess), NOT_COVARIANCE);
        norm = team.sum(norm);
        flag(rss < tol.resolution * (1 + norm), rule.on_tiny_rss);
        if (rss <= tol.floor * (1 + norm / 8)) {
            flag(true, PERFECT_FIT);
            rss = 0;
        }
    }

    __device__ void report_columns() const {
        const real mse = rss / df();
        FOR_OWN(j, p) {
            const real unit = scale[j] * spread, pivot = fabs(diagonal[j]);
            const real change = response[j] * response[j] / pivot;
            const bool chosen = inside(j);
            const bool may_enter = columns[j].role == OPEN && diagonal[j] > tol.collinear;
            const real rss_big = larger(chosen ? rss : rss - change, tol.floor);
            const real f_ratio = change * (chosen ? df() : df() - 1) / rss_big;
            out.selected(b, j) = chosen;
            out.coef(b, j) = chosen ? response[j] * unit : 0;
            out.std_err(b, j) = chosen ? sqrt(pivot * mse) * unit : 0;
            out.f_ratio(b, j) = chosen || (may_enter && df() >= 2) ? f_ratio : not_a_number();
        }
    }

    __device__ void report_fit() const {
        real intercept = 0, leverage = rule.intercept ? in.divisor(b) / in.weight(b) : 0;
        if (in.x_mean) {
            real* const z = diagonal;  // The diagonal has been reported, so its place is free.
            real fitted = 0;
            FOR_OWN(j, p) {
                z[j] = inside(j) ? in.x_mean(b, j) * scale[j] : 0;
                fitted += z[j] * response[j];
            }
            intercept = in.y_mean(b) - team.sum(fitted) * spread;
            leverage += leverage_of(z);
        }
        if (team.rank > 0) return;
        out.intercept(b) = intercept;
        out.intercept_stderr(b) = sqrt(rss / df()) * sqrt(leverage) * spread;
        out.rss(b) = in_units(rss);
        out.r2(b) = 1 - rss;
        out.df(b) = df();
        out.n_steps(b) = n_steps;
        out.status(b) = status;
    }

    // z' inv(R) z over the model's columns, by putting z through the history; it destroys z.
    __device__ real leverage_of(real* z) const {
        real leverage = 0;
        for (int t = 0; t < length; ++t) {
            const real* const u = history(t);
            team.sync();
            const int k = int(u[p + PIVOT]);
            const real weight = u[p + WEIGHT], z_k = z[k];
            team.sync();
            leverage += z_k * z_k * weight;
            FOR_OWN(j, p)
                z[j] = j == k ? z_k * fabs(weight) : z[j] - u[j] * (z_k * weight);
        }
        return leverage;
    }

    __device__ void report_failure() {
        n_steps = 0;
        FOR_OWN(j, p) {
            out.selected(b, j) = false;
            out.coef(b, j) = out.std_err(b, j) = out.f_ratio(b, j) = not_a_number();
        }
        if (team.rank > 0) return;
        out.intercept(b) = out.intercept_stderr(b) = not_a_number();
        out.rss(b) = out.r2(b) = out.df(b) = not_a_number();
        out.n_steps(b) = 0;
        out.status(b) = status & FAILED;
    }

    // A step belongs to one thread, as a column does, so this may write over what `record` wrote.
    __device__ void pad_path() const {
        for (int64 t = team.rank; t < rule.max_steps; t += team.size) {
            if (t < n_steps) continue;
            out.path_move(b, t) = 0;
            out.path_f(b, t) = out.path_rss(b, t) = not_a_number();
        }
    }
};

// Shared memory starts with one number for each warp, for `Team::reduce`; the teams' rows follow.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, MIN_BLOCKS) stepwise(
    const Problems problems,
    const Rule rule,
    const Tolerances tol,
    const Outcome out,
    const Workspace work
) {
    const int width = rule.p + TAIL, spilled = VECTORS + rule.capacity - work.resident;
    const int64 team = int64(blockIdx.x) * blockDim.y + threadIdx.y;
    real* const near = shared_memory + MAX_THREADS / WARP + threadIdx.y * work.resident * width;
    real* const far = work.scratch + team * spilled * width;
    for (int64 b = team; b < problems.count; b += int64(gridDim.x) * blockDim.y)
        Search{problems, rule, tol, out, b, near, far, work.resident}.run();
}
