#include "sim/paper/availability.h"

#include <glib.h>
#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "sim/env/rng.h"

struct availability_model availability_of_the_paper(void)
{
    return (struct availability_model){
        .mtbf_days = 30,
        .recovery_days = 0.25,
        .period_days = 1,
        .servers = 10,
        .copies = 3,
        .failures = 40000000,
    };
}

/* ---- Monte Carlo ---- */

static double draw_wait(struct rng *rng, double mean)
{
    return -mean * log(1 - rng_fraction(rng));
}

/* Until when some run of neighbours that includes `failed` stays down; `now` if none is. */
static double outage_end(const struct failing_ring *ring, const double *back_at, uint64_t failed,
                         double now)
{
    double latest = now;
    for (uint64_t before = 0; before < ring->copies; before++) {
        double end = INFINITY;
        for (uint64_t i = 0; i < ring->copies && end > now; i++)
            end = fmin(end, back_at[(failed + ring->servers - before + i) % ring->servers]);
        latest = fmax(latest, end);
    }
    return latest;
}

/* Failures come at the rate of all servers together; one that picks a server that is down is void.
 */
struct estimate availability_monte_carlo(const struct failing_ring *ring, uint64_t failures)
{
    g_autofree double *back_at = g_new0(double, ring->servers);
    struct rng rng = {ring->servers * 1000 + ring->copies};
    struct estimate estimate = {0};
    double now = 0, out_until = 0, out = 0, squares = 0;
    while (failures > 0) {
        now += draw_wait(&rng, ring->mtbf_days / (double)ring->servers);
        uint64_t failed = rng_below(&rng, ring->servers);
        if (back_at[failed] > now)
            continue;
        failures--;
        back_at[failed] = now + ring->recovery_days;
        double from = fmax(now, out_until), added = outage_end(ring, back_at, failed, now) - from;
        if (added > 0) {
            estimate.outages++;
            out += added;
            squares += added * added;
            out_until = from + added;
        }
    }
    estimate.share = out / fmax(now, out_until);
    estimate.error = sqrt(squares) / fmax(now, out_until);
    return estimate;
}

/* The share of periods in which `copies` neighbours all fail. */
static double neighbours_fail(const struct availability_model *model, double f)
{
    uint64_t periods = model->failures / model->servers + 1, hits = 0;
    struct rng rng = {1};
    for (uint64_t period = 0; period < periods; period++) {
        uint64_t leading = 0, run = 0, longest = 0;
        for (uint64_t i = 0; i < model->servers; i++) {
            run = rng_chance(&rng, f) ? run + 1 : 0;
            leading = run == i + 1 ? run : leading;
            longest = MAX(longest, run);
        }
        hits += MAX(longest, leading + run) >= model->copies;
    }
    return (double)hits / (double)periods;
}

/* ---- The report ---- */

static bool is_the_papers(const struct availability_model *model)
{
    struct availability_model paper = availability_of_the_paper();
    return model->mtbf_days == paper.mtbf_days && model->recovery_days == paper.recovery_days &&
           model->period_days == paper.period_days && model->servers == paper.servers &&
           model->copies == paper.copies;
}

struct design {
    const char *name, *in_the_paper, *formula;
    double unavailable;
    struct failing_ring ring;
};

static void add_design(GString *text, const struct availability_model *model,
                       const struct design *design)
{
    struct estimate estimate = availability_monte_carlo(&design->ring, model->failures);
    g_string_append_printf(text, "| %s | %s | %s = %.6f%% | ", design->name,
                           is_the_papers(model) ? design->in_the_paper : "-", design->formula,
                           100 * (1 - design->unavailable));
    if (estimate.outages)
        g_string_append_printf(text, "%.6f%% +/- %.6f |\n", 100 * (1 - estimate.share),
                               100 * estimate.error);
    else
        g_string_append(text, "no outage drawn; raise --failures |\n");
}

static void add_other_readings(GString *text, const struct availability_model *model,
                               double ring_recovery)
{
    double m = (double)model->servers, r = (double)model->copies,
           f = model->period_days / model->mtbf_days;
    double down = model->recovery_days / model->mtbf_days,
           ring_down = ring_recovery / model->mtbf_days;
    double ways = exp(lgamma(m + 1) - lgamma(r + 1) - lgamma(m - r + 1));
    g_string_append_printf(
        text,
        "\n| another reading | value |\n|---|---|\n"
        "| one master, with MTBF * 365/360 (a calendar month for 30 days) | %.6f%% |\n"
        "| with a standby, 1 - (Rg / MTBF)^2 | %.6f%% |\n"
        "| ring, 1 - m (Rr / MTBF)^r | %.6f%% |\n"
        "| ring, 1 - (f Rr / t)^(r-1): one factor of Fr alone | %.6f%% |\n"
        "| any r servers fail in a period, C(m,r) f^r (1-f)^(m-r) | %.4f%% |\n"
        "| the same without its last factor, C(m,r) f^r | %.4f%% |\n",
        100 * (1 - down * 360 / 365), 100 * (1 - down * down), 100 * (1 - m * pow(ring_down, r)),
        100 * (1 - pow(ring_down, r - 1)), 100 * ways * pow(f, r) * pow(1 - f, m - r),
        100 * ways * pow(f, r));
}

char *availability_report(const struct availability_model *model)
{
    double m = (double)model->servers, r = (double)model->copies, t = model->period_days;
    double mtbf = model->mtbf_days, f = t / mtbf, rg = model->recovery_days, rr = r * rg / m;
    double fr = m * f * pow(f * rr / t, r - 1) * pow(1 - f, m - r);
    const struct design designs[] = {
        {"availability, one master", "99.18%", "1 - Rg f / t", rg * f / t, {1, 1, mtbf, rg}},
        {"with a standby", "99.99%", "1 - Rg f^2 / t", rg * f * f / t, {2, 2, mtbf, rg}},
        {"of the ring",
         "99.9994%",
         "1 - Fr Rr / t",
         fr * rr / t,
         {model->servers, model->copies, mtbf, rr}},
    };
    GString *text = g_string_new(NULL);
    g_string_printf(text,
                    "MTBF = %g days, Rg = %g hours, t = %g hours, m = %" PRIu64 ", r = %" PRIu64
                    ", so f = %.4f and Rr = r Rg / m = %g hours.\n\n"
                    "| | the paper | its formula | Monte Carlo |\n|---|---|---|---|\n",
                    mtbf, rg * 24, t * 24, model->servers, model->copies, f, rr * 24);
    for (size_t i = 0; i < G_N_ELEMENTS(designs); i++)
        add_design(text, model, &designs[i]);
    g_string_append_printf(
        text, "| r neighbours fail in a period | %s | m f^r (1-f)^(m-r) = %.4f%% | %.4f%% |\n",
        is_the_papers(model) ? "0.47%" : "-", 100 * m * pow(f, r) * pow(1 - f, m - r),
        100 * neighbours_fail(model, f));
    add_other_readings(text, model, rr);
    return g_string_free(text, FALSE);
}
