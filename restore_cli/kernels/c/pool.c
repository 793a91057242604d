/* A pool of sleeping threads that share a kernel's units.
 *
 * The caller takes any band that no worker has claimed, so a busy machine, or a second caller, costs
 * parallelism and nothing else. Waiting yields the core: spinning would starve other processes.
 */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>

#include "call.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

enum { MOST_THREADS = 64, LEAST_BAND_UNITS = 2, LEAST_BAND_PIXELS = 16384 };

/* Longer than Python takes between two kernels, and about what waking a thread costs. */
static const double SECONDS_AWAKE = 2e-4;

static pthread_mutex_t in_use = PTHREAD_MUTEX_INITIALIZER, sleep_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t work_arrived = PTHREAD_COND_INITIALIZER;
static int workers;
static atomic_int unclaimed, unfinished, sleepers, failed;
static struct {
    Kernel kernel;
    const Call *call;
    Index units, bands;
} job;

static int run_band(Kernel kernel, const Call *call, Index first, Index last) {
#if defined(__x86_64__)
    /* Subnormal numbers, which arise over a black sky, are a hundred times slower: flush them to zero. */
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    int status = kernel(call, first, last);
    _mm_setcsr(mode);
    return status;
#else
    return kernel(call, first, last);
#endif
}

static void finish_band(Index band) {
    if (run_band(job.kernel, job.call, job.units * band / job.bands, job.units * (band + 1) / job.bands)) failed = 1;
    unfinished--;
}

static int claim_and_finish_band(void) {
    int band = unclaimed;
    while (band > 0)
        if (atomic_compare_exchange_weak(&unclaimed, &band, band - 1)) {
            finish_band(band);
            return 1;
        }
    return 0;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void *work(void *unused) {
    for (;;) {
        for (double last_job = now(); now() - last_job < SECONDS_AWAKE; sched_yield())
            if (claim_and_finish_band()) last_job = now();
        pthread_mutex_lock(&sleep_lock);
        sleepers++;
        while (unclaimed == 0) pthread_cond_wait(&work_arrived, &sleep_lock);
        sleepers--;
        pthread_mutex_unlock(&sleep_lock);
    }
    return unused;
}

static void forget_workers(void) {
    pthread_mutex_init(&in_use, NULL);
    pthread_mutex_init(&sleep_lock, NULL);
    pthread_cond_init(&work_arrived, NULL);
    workers = 0, unclaimed = 0, sleepers = 0;
}

static void forget_workers_on_fork(void) { pthread_atfork(NULL, NULL, forget_workers); }

static void start_workers(int wanted) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, forget_workers_on_fork);
    /* Workers inherit this mask, which leaves Ctrl-C to Python's threads. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (pthread_t thread; workers < wanted && !pthread_create(&thread, NULL, work, NULL); workers++)
        pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

int run_units(Kernel kernel, const Call *call, Index units, int threads) {
    Index bands = threads < MOST_THREADS ? threads : MOST_THREADS;
    const Index pixels = call->grid->planes * lines_of(call->grid) * call->grid->cols;
    while (bands > 1 && (units / bands < LEAST_BAND_UNITS || pixels / bands < LEAST_BAND_PIXELS)) bands--;
    if (bands <= 1 || pthread_mutex_trylock(&in_use)) return run_band(kernel, call, 0, units);

    if (workers < bands - 1) start_workers((int)bands - 1);
    job.kernel = kernel, job.call = call, job.units = units, job.bands = bands;
    failed = 0;
    unfinished = (int)bands;
    unclaimed = (int)bands - 1;
    if (sleepers) {
        pthread_mutex_lock(&sleep_lock);
        pthread_cond_broadcast(&work_arrived);
        pthread_mutex_unlock(&sleep_lock);
    }
    finish_band(0);
    while (claim_and_finish_band()) continue;
    while (unfinished) sched_yield();
    int status = -failed;
    pthread_mutex_unlock(&in_use);
    return status;
}
