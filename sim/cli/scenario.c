#include <errno.h>
#include <stdio.h>

#include "sim/cli/commands.h"
#include "sim/scenario/play.h"
#include "sim/scenario/report.h"

static const char description[] =
    "A scenario has one setting or event on each line:\n"
    "\n"
    "  metaservers 6       # also witnesses, chunkservers, racks, clients, directories, seed\n"
    "  racks 3\n"
    "  rate 500            # calls a second, of all clients together\n"
    "  work create         # or lookup, stat, write, read, mixed\n"
    "  dead_after 2s       # and other settings of rfs.conf\n"
    "  duration 60s\n"
    "  at 10s kill meta-1  # or stop, poweroff, wipe, start, freeze, thaw, cut, heal\n"
    "  at 20s cut rack-2   # or witness-1, chunk-1..5, all\n"
    "\n"
    "Example:\n"
    "  rfs-sim scenario rack.txt --svg rack.svg\n";

/* Reads one byte more than a scenario may have, so that the parser can say so. */
static struct script *read_script(const char *path)
{
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    g_autofree char *text = g_malloc(SCRIPT_BYTES_MAX + 1);
    size_t size = file ? fread(text, 1, SCRIPT_BYTES_MAX + 1, file) : 0;
    int error = !file || ferror(file) ? errno : 0;
    if (file && file != stdin)
        (void)fclose(file);
    if (error) {
        complain("cannot read %s: %s", path, g_strerror(error));
        return NULL;
    }
    g_autofree char *why = NULL;
    struct script *script = script_parse(span_of(text, size), path, &why);
    if (!script)
        complain("%s", why);
    return script;
}

int command_scenario(int argc, char **argv)
{
    gboolean json = FALSE;
    g_autofree char *svg_path = NULL;
    const GOptionEntry options[] = {
        {"json", 0, 0, G_OPTION_ARG_NONE, &json, "Print JSON instead of a table"},
        {"svg", 0, 0, G_OPTION_ARG_FILENAME, &svg_path, "Write a plot as well", "PATH"},
        {0},
    };
    const struct usage usage = {
        "FILE",
        1,
        "Plays a scenario (- for standard input), and reports throughput, failed calls and pauses.",
        description,
        options,
    };
    g_autoptr(scenario_script) script =
        parse_options(&usage, &argc, &argv) ? read_script(argv[1]) : NULL;
    if (!script)
        return EXIT_USAGE;

    g_autofree char *why = NULL;
    g_autoptr(load_tally) tally = play_simulated(script, &why);
    if (!tally)
        return complain("%s", why);
    g_autofree char *text = json ? report_json(script, tally) : report_table(script, tally);
    g_autofree char *svg = svg_path ? report_svg(script, tally) : NULL;
    printf("%s", text);
    return !svg || write_file(svg_path, svg) ? 0 : EXIT_USAGE;
}
