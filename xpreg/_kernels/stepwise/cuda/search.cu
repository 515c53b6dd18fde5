// The deferred sweep of ../search.py, fused: a team of threads takes a problem from its covariance
// matrix to its fitted model, and then draws another. When the launch's time is up, it puts its
// search aside between two steps, and the next launch takes that up again.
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

struct Indices {
    const void* data;
    int64 stride;
    bool narrow;  // They have 32 bits.

    __device__ int64 operator()(int64 i) const {
        return narrow ? static_cast<const int*>(data)[i * stride]
                      : static_cast<const int64*>(data)[i * stride];
    }
};

// These four hold the fields of the Python classes of the same names.
struct Problems {
    View<const real> matrix, enter, remove, xx, xy, yx, yy, x_mean, y_mean, n, weight, divisor;
    Indices offset, design;
    View<const int> status;
    View<const bool> force, start, exclude;
    int64 order;        // The q of `Gram`.
    int count, stride;  // B, and the stride of `Thresholds`.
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
    bool forward, backward, greedy, intercept, untrusted_matrix, lenient, trace;
};

// A search that has paused. Its vectors, its history and its RSS are in the scratch.
struct Bookmark {
    int turn;  // The launch that is to go on with it.
    int b, status, size, n_steps, length, waiting, just_added;
};

// It starts as zeros. It has the room of a bookmark, and if time is limited each team's follows.
struct Ledger {
    int drawn;   // Problems, in order.
    int pauses;  // In all launches so far.
};

static_assert(sizeof(Bookmark) == BOOKMARK * sizeof(int), "a bookmark is not as allocated");

// Each team works in rows of p + TAIL numbers: VECTORS rows of vectors, and then the history. All
// have a place in `scratch`, but the first `resident` rows are in shared memory while it runs.
struct Workspace {
    real* scratch;
    int* ledger;
    int resident;
    int turn;        // The number of this launch, from 1.
    unsigned ticks;  // How long it may run.

    __device__ bool is_limited() const { return ticks != ~0u; }
    __device__ Ledger& head() const { return *reinterpret_cast<Ledger*>(ledger); }
    __device__ int team() const { return blockIdx.x * blockDim.y + threadIdx.y; }
    __device__ Bookmark& bookmark() const { return reinterpret_cast<Bookmark*>(ledger)[1 + team()]; }
};

__device__ inline real infinite() { return __int_as_float(0x7f800000); }
__device__ inline real not_a_number() { return __int_as_float(0x7fc00000); }
__device__ inline unsigned now() { return unsigned(clock64()); }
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
        T* const warps = reinterpret_cast<T*>(shared_memory);
        if (rank % WARP == 0) warps[rank / WARP] = x;
        sync();
        x = warps[0];
#pragma unroll 1
        for (int warp = 1; warp < size / WARP; ++warp) x = combine(x, warps[warp]);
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
    const Workspace& work;
    const unsigned launched;  // By the clock.
    const int b;

    const Team team{};
    const int p = rule.p, width = p + TAIL;
    real* const scale = vector(0);  // 1 / standard deviation; 0 for an excluded or constant column
    real* const diagonal = vector(1);
    real* const response = vector(2);
    Column* const columns = reinterpret_cast<Column*>(vector(VECTORS - 1));

    const real spread = sqrt(in.yy(b));
    int status = in.status(b), size = 0, n_steps = 0, length = 0;
    bool waiting = in.force || in.start, just_added = false;
    real rss = 1;

    // A row in shared memory, and in global. No pointer may be to either, as the compiler would
    // then use the slower generic loads; so the place of the vectors is fixed when it compiles.
    __device__ real* near(int i) const {
        return shared_memory + MAX_THREADS / WARP + (threadIdx.y * work.resident + i) * width;
    }
    __device__ real* far(int i) const {
        return work.scratch + (int64(work.team()) * (VECTORS + rule.capacity) + i) * width;
    }
    __device__ real* vector(int i) const { return NEAR ? near(i) : far(i); }

    // Entry j of sweep t in the history.
    __device__ bool is_near(int t) const { return NEAR && VECTORS + t < work.resident; }
    __device__ real past(int t, int j) const {
        return is_near(t) ? near(VECTORS + t)[j] : far(VECTORS + t)[j];
    }
    __device__ void keep(int t, int j, real x) const {
        if (is_near(t)) near(VECTORS + t)[j] = x;
        else far(VECTORS + t)[j] = x;
    }

    __device__ bool failed() const { return status & FAILED; }
    __device__ bool inside(int j) const { return columns[j].role >= INSIDE; }
    __device__ real df() const { return in.n(b) - real(rule.intercept) - real(size); }
    __device__ real in_units(real share) const { return share * spread * spread * in.divisor(b); }
    __device__ bool has_room() const { return df() >= 2 && size < rule.max_size; }

    // Whether more than rounding error is left of a column outside the model.
    __device__ bool stands_clear(int j) const {
        return diagonal[j] > tol.pivot_noise || fabs(response[j]) > tol.product_noise;
    }

    __device__ bool explains_too_much(int j) const {
        const real slack = tol.indefinite;
        return response[j] * response[j] > (fabs(diagonal[j]) + slack) * (fabs(rss) + slack);
    }

    // Whether a lenient rule keeps a column out, because it would make the matrix indefinite.
    __device__ bool is_passed_over(int j) const {
        if (!rule.lenient) return false;
        const real d = diagonal[j];
        const bool overdraws = d > tol.collinear && response[j] * response[j] > d * rss;
        return overdraws || d < -tol.indefinite || explains_too_much(j);
    }

    __device__ bool is_independent(int j) const {
        return diagonal[j] > tol.collinear && !is_passed_over(j);
    }

    __device__ void flag(bool condition, int fault) {
        if (condition && !failed()) status |= fault;
    }

    // Returns false if the search has paused.
    __device__ bool run(bool resumed) {
        if (resumed) {
            resume();
        } else {
            standardise();
            restart();
        }
        if (!failed() && !search(resumed)) return false;
        if (!failed()) judge_rss();
        if (failed()) {
            report_failure();
        } else {
            report_columns();
            report_fit();
        }
        if (rule.trace) pad_path();
        return true;
    }

    __device__ void pause() const {
        team.sync();
        copy_resident_rows<true>();
        if (team.rank > 0) return;
        far(0)[p] = rss;
        work.bookmark() = {work.turn + 1, b, status, size, n_steps, length, waiting, just_added};
        atomicAdd(&work.head().pauses, 1);
    }

    __device__ void resume() {
        const Bookmark& at = work.bookmark();
        status = at.status, size = at.size, n_steps = at.n_steps, length = at.length;
        waiting = at.waiting, just_added = at.just_added, rss = far(0)[p];
        copy_resident_rows<false>();
    }

    template <bool away>
    __device__ void copy_resident_rows() const {
        const auto copy = [](auto& here, auto& there) { away ? there = here : here = there; };
#pragma unroll 1
        for (int i = 0; NEAR && i < work.resident && i < VECTORS + length; ++i) {
            if (i == VECTORS - 1) {
                FOR_OWN(j, p) copy(columns[j], reinterpret_cast<Column*>(far(i))[j]);
            } else {
                FOR_OWN(j, i < VECTORS ? p : p + FACTOR) copy(near(i)[j], far(i)[j]);
            }
        }
    }

    // Whether a sum of squares is so small that underflow could pass for constancy. The `size`
    // is the norm of the column's mean. This is `_unless_underflow` of sums/prepare.py.
    __device__ bool is_lost(real squares, real size) const {
        constexpr real least = 1024 * LEAST_NORMAL;
        if (rule.untrusted_matrix || !(squares < least)) return false;
        return size < sqrt(least) / tol.constant && squares + size > 0;
    }

    // Find the scales, and check all that can be checked before the search.
    __device__ void standardise() {
        const real y_mean = in.y_mean ? in.y_mean(b) : 0;
        const real rounding_of_mean = tol.constant * sqrt(in.weight(b) / in.divisor(b));
        const bool responds = spread > rounding_of_mean * fabs(y_mean);
        bool finite = isfinite(in.yy(b)) && isfinite(y_mean);
        finite = finite && isfinite(in.n(b)) && isfinite(in.weight(b));
        const real root = sqrt(in.weight(b));
        finite = finite && !is_lost(in.yy(b), fabs(y_mean) * root);
        bool improper = in.yy(b) < 0, constant = false;

        FOR_OWN(j, p) {
            scale[j] = 0;
            columns[j] = {OPEN, 0};
            if (in.force && in.force(b, j)) columns[j].priority = FORCED;
            if (in.exclude && in.exclude(b, j)) continue;

            const real xx = in.xx(b, j), xy = in.xy(b, j), yx = in.yx ? in.yx(b, j) : xy;
            const real mean = in.x_mean ? in.x_mean(b, j) : 0, deviation = sqrt(xx);
            finite = finite && isfinite(xx) && isfinite(xy) && isfinite(yx) && isfinite(mean);
            finite &= !is_lost(xx, !rule.intercept && xy != 0 ? LEAST_NORMAL : fabs(mean) * root);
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

    // Move until no move is left; or else pause, and return false. It is not to pause at once if
    // it has just `resumed`, so that every launch gets somewhere.
    __device__ bool search(bool resumed) {
        for (; is_sound(); resumed = false) {
            if (work.is_limited() && !resumed && team.any(now() - launched >= work.ticks)) {
                pause();
                return false;
            }
            Move move = waiting ? next_in_queue() : Move{};
            waiting = move.priority > 0;
            if (!waiting) move = best_move(just_added);
            if (move.k < 0) break;
            if (length == rule.capacity) {
                restart();
                waiting = true;
            } else if (make(move) && !waiting) {
                just_added = !move.drop;
                ++n_steps;
            }
        }
        return true;
    }

    // Whether the swept matrix can still be a covariance's. If not, the problem fails.
    __device__ bool is_sound() {
        const real lowest = rule.lenient ? -infinite() : -tol.indefinite;
        bool sound = !(rss < lowest), contradicted = false;
        FOR_OWN(j, p) {
            sound &= isfinite(diagonal[j]) && (inside(j) || diagonal[j] >= lowest);
            contradicted |= is_passed_over(j) && !inside(j);
        }
        if (team.any(!sound)) diagnose();
        flag(rule.lenient && team.any(contradicted), INCONSISTENT);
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
            if (priority != REPLAYED && !(room && is_independent(j))) {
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
        const bool allowed = drop ? role == INSIDE : role == OPEN && is_independent(j);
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
            keep(t, p + FACTOR, past(t, k) * past(t, p + WEIGHT));
            if (rule.untrusted_matrix) {
                const int i = int(past(t, p + PIVOT));
                const real gap = in.matrix(top + k, i) - in.matrix(top + i, k);
                skew |= fabs(gap) * scale[i] * own > tol.asymmetry;
            }
        }
        team.sync();

        // Rebuild row k at the end of the history, and put it to Clarke's test.
        bool inflated = false, finite = true;
        FOR_OWN(j, p) {
            const real x = scale[j] > 0 ? swept(in.matrix(top + k, j) * scale[j] * own, j) : 0;
            keep(length, j, j == k ? d - (d < 0 ? -1 : 1) : x);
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

    // Entry j of the pivot's row after the sweeps so far, given what it was before them.
    __device__ real swept(real x, int j) const {
        int t = 0;
#pragma unroll 1
        for (const real* u = near(VECTORS); t < length && is_near(t); ++t, u += width)
            x -= u[p + FACTOR] * u[j];
#pragma unroll 1
        for (const real* u = far(VECTORS + t); t < length; ++t, u += width)
            x -= u[p + FACTOR] * u[j];
        return x;
    }

    // Apply the row that has just been rebuilt, and keep it in the history.
    __device__ void sweep(const Move move, real v, real weight) {
        FOR_OWN(j, p) {
            if (j == move.k) {
                diagonal[j] = -weight;
                response[j] = v * fabs(weight);
                columns[j] = {move.drop ? OPEN : in.force && in.force(b, j) ? FIXED : INSIDE, 0};
                keep(length, p + WEIGHT, weight);
                keep(length, p + PIVOT, real(j));
            } else {
                const real u = past(length, j);
                diagonal[j] -= u * u * weight;
                response[j] -= u * (v * weight);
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
        real norm = 0;
        bool excess = false;
        FOR_OWN(j, p) {
            if (inside(j)) norm += response[j] * response[j];
            else excess |= explains_too_much(j);
        }
        flag(rule.untrusted_matrix && !rule.lenient && team.any(excess), NOT_COVARIANCE);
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
            const bool may_enter = columns[j].role == OPEN && is_independent(j);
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
            team.sync();
            const int k = int(past(t, p + PIVOT));
            const real weight = past(t, p + WEIGHT), z_k = z[k];
            team.sync();
            leverage += z_k * z_k * weight;
            FOR_OWN(j, p)
                z[j] = j == k ? z_k * fabs(weight) : z[j] - past(t, j) * (z_k * weight);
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
    const Team team{};
    const unsigned launched = now();
    bool resumed = work.is_limited() && work.bookmark().turn == work.turn;
    for (;; resumed = false) {
        int b = problems.count;
        if (resumed) b = work.bookmark().b;
        else b = team.least(team.rank == 0 ? atomicAdd(&work.head().drawn, 1) : b);
        if (b >= problems.count) return;
        if (!Search{problems, rule, tol, out, work, launched, b}.run(resumed)) return;
    }
}
