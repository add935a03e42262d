/* findings.h: how the parts of the verdict (health.h) say what they find. */
#pragma once
#include "client/admin/health.h"

#define health_line(lines, ...) g_ptr_array_add(lines, g_strdup_printf(__VA_ARGS__))

#define health_note(health, ...) health_line((health)->notes, __VA_ARGS__)
#define health_problem(health, ...) health_line((health)->problems, __VA_ARGS__)
#define health_passing(health, ...) ((health)->passing++, health_problem(health, __VA_ARGS__))
#define health_lasting(health, ...) ((health)->lasting++, health_problem(health, __VA_ARGS__))

/* Says of the last problem that it is about a server or about room, and not about what is stored.
 */
static inline void health_set_aside(struct health *health)
{
    g_ptr_array_add(health->asides, health->problems->pdata[health->problems->len - 1]);
}

/* What to do about a server that gave no answer. */
const char *advice_on_silence(const struct inquiry *inquiry);

/* These need a map. */
void judge_metaservers(struct health *health);
void judge_file_data(const struct admin *admin, struct health *health);

/* Those that answer, or are configured, at an address where the map has no such server. */
void judge_outsiders(struct health *health);
