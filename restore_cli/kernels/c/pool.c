/* A pool of threads that share a kernel's units of work.
 *
 * A "kernel" is a compiled loop over an image, and a "job" is one call of it. A "unit" is the least work that a thread
 * can take, usually one row of pixels. call.h defines the types.
 *
 * A job's units are divided into "bands" of consecutive units, one for each thread. The caller does band 0, and then
 * any band that no worker has claimed. On a busy machine the caller therefore never waits for a worker to start. The
 * pool serves one caller at a time, and a second caller runs its whole job in its own thread. Waiting threads yield
 * their cores, because spinning would starve other processes. An idle worker soon sleeps, whereas the caller keeps
 * yielding until its job is done.
 */
#include <stdatomic.h>

#include "call.h"
#include "native_threads.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

/* These limits are heuristics. A band must be large enough to repay handing it to another thread. */
enum {
    MAX_THREADS = 64,
    MIN_BAND_UNITS = 2,
    MIN_BAND_PIXELS = 16384,
};

/* The bits of x86's MXCSR register that treat subnormal results and inputs as zero. */
enum { FLUSH_TO_ZERO = 0x8000, DENORMALS_ARE_ZERO = 0x0040 };

/* How long an idle worker waits before it sleeps. This is longer than the time that Python spends between two kernels,
 * and about the cost of waking a thread.
 */
static const double SECONDS_AWAKE = 2e-4;

static Lock in_use = NEW_LOCK;     /* held by the caller whose job the pool is doing */
static Lock sleep_lock = NEW_LOCK; /* guards `work_arrived` */
static Condition work_arrived = NEW_CONDITION;
static int workers;           /* the threads that have been started */
static atomic_int unclaimed;  /* bands 1 to `unclaimed` still need a thread */
static atomic_int unfinished; /* how many bands are not yet done */
static atomic_int sleepers;   /* how many workers wait for `work_arrived` */
static atomic_int failed;     /* whether any band ran out of memory */

/* The current job. The caller fills it in before setting `unclaimed`, which lets the workers start. */
static struct {
    Kernel kernel;
    const Call *call;
    Index units, bands;
} job;

/* Run a kernel on a range of units in this thread, and return its status. */
static int run_in_this_thread(Kernel kernel, const Call *call, Index first, Index end) {
#if defined(__x86_64__)
    /* Subnormal numbers, which arise in black regions of an image, are a hundred times slower: flush them to zero. */
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | FLUSH_TO_ZERO | DENORMALS_ARE_ZERO);
    int status = kernel(call, first, end);
    _mm_setcsr(mode);
    return status;
#else
    return kernel(call, first, end);
#endif
}

/* Do one band of the current job, and count it as done. */
static void do_band(Index band) {
    const Index first = job.units * band / job.bands;
    const Index end = job.units * (band + 1) / job.bands;
    if (run_in_this_thread(job.kernel, job.call, first, end)) failed = 1;
    unfinished--;
}

/* Do one unclaimed band if there is any, and say whether there was. */
static int claim_and_do_band(void) {
    int band = unclaimed;
    while (band > 0) {
        /* If another thread got there first, the exchange fails and reloads `band`. */
        if (atomic_compare_exchange_weak(&unclaimed, &band, band - 1)) {
            do_band(band);
            return 1;
        }
    }
    return 0;
}

/* Run a worker for ever: take bands until none has come for SECONDS_AWAKE, and then sleep until the next job.
 * `start_worker`, in native_threads.h, starts each thread on this function. */
static void work(void) {
    for (;;) {
        for (double last_busy = now(); now() - last_busy < SECONDS_AWAKE; yield_core()) {
            if (claim_and_do_band()) last_busy = now();
        }
        lock(&sleep_lock);
        sleepers++;
        while (unclaimed == 0) wait_for(&work_arrived, &sleep_lock);
        sleepers--;
        unlock(&sleep_lock);
    }
}

/* Reset the pool in the child of a fork, which inherits the pool's state but none of its threads.
 * native_threads.h registers this function with pthread_atfork. */
static void forget_workers(void) {
    in_use = (Lock)NEW_LOCK;
    sleep_lock = (Lock)NEW_LOCK;
    work_arrived = (Condition)NEW_CONDITION;
    workers = 0;
    unclaimed = sleepers = 0;
}

/* Run a kernel on up to `threads` threads, including the caller's. Return 0, or -1 if memory ran out. */
int run_units(Kernel kernel, const Call *call, Index units, int threads) {
    Index bands = threads < MAX_THREADS ? threads : MAX_THREADS;
    /* Estimate the size of the job from the call's first array. */
    const Index pixels = call->array->planes * lines_of(call->array) * call->array->cols;
    while (bands > 1 && (units / bands < MIN_BAND_UNITS || pixels / bands < MIN_BAND_PIXELS)) bands--;
    if (bands <= 1 || !try_lock(&in_use)) return run_in_this_thread(kernel, call, 0, units);

    while (workers < bands - 1 && start_worker()) workers++;
    job.kernel = kernel;
    job.call = call;
    job.units = units;
    job.bands = bands;
    failed = 0;
    unfinished = (int)bands;
    unclaimed = (int)bands - 1;
    if (sleepers) {
        lock(&sleep_lock);
        wake_all(&work_arrived);
        unlock(&sleep_lock);
    }
    do_band(0);
    while (claim_and_do_band()) continue;
    while (unfinished) yield_core();
    int status = failed ? -1 : 0;
    unlock(&in_use);
    return status;
}
