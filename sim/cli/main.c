#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "sim/cli/commands.h"

static const struct {
    const char *name, *summary;
    int (*run)(int argc, char **argv);
} commands[] = {
    {"run", "draw clusters, work and faults from seeds, and check every promise", command_run},
    {"scenario", "play a script of load and failures, and report what clients see",
     command_scenario},
    {"crowd", "show how the readers of one file or directory spread", command_crowd},
    {"scale", "show the cost of a call with 3, 12 and 100 metaservers", command_scale},
    {"availability", "compute the availability model of the RFS paper", command_availability},
    {"paper", "reproduce the model, the table and the figures of the RFS paper", command_paper},
};

int complain(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    fprintf(stderr, "rfs-sim: %s\n", text);
    return EXIT_USAGE;
}

bool parse_options(const struct usage *usage, int *argc, char ***argv)
{
    g_autoptr(GOptionContext) context = g_option_context_new(usage->arguments);
    g_autoptr(GError) error = NULL;
    g_option_context_set_summary(context, usage->summary);
    g_option_context_set_description(context, usage->description);
    g_option_context_add_main_entries(context, usage->options, NULL);
    if (!g_option_context_parse(context, argc, argv, &error))
        complain("%s", error->message);
    else if (*argc - 1 > usage->argument_count)
        complain("\"%s\" is one argument too many", (*argv)[usage->argument_count + 1]);
    else if (*argc - 1 < usage->argument_count)
        complain("%s is missing; see --help", usage->arguments);
    else
        return true;
    return false;
}

bool parse_number(const char *option, const char *text, uint64_t least, uint64_t most,
                  uint64_t *out)
{
    guint64 number = *out;
    if (text && !g_ascii_string_to_unsigned(text, 10, least, most, &number, NULL)) {
        complain("%s takes a whole number from %" PRIu64 " to %" PRIu64 ", not \"%s\"", option,
                 least, most, text);
        return false;
    }
    *out = number;
    return true;
}

bool write_file(const char *path, const char *text)
{
    FILE *file = fopen(path, "we");
    bool written = file && fputs(text, file) >= 0;
    if (file && fclose(file) != 0)
        written = false;
    if (!written)
        complain("cannot write %s: %s", path, g_strerror(errno));
    return written;
}

static void print_usage(FILE *to)
{
    fputs("Usage: rfs-sim COMMAND [OPTION...]\n\n"
          "Runs the shipped servers and client in one process, on simulated time.\n\n",
          to);
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
        fprintf(to, "  %-13s %s\n", commands[i].name, commands[i].summary);
    fputs("\nExample: rfs-sim run --seed 1 --seeds 100\n"
          "Each command has a --help of its own.\n",
          to);
}

int main(int argc, char **argv)
{
    const char *name = argc > 1 ? argv[1] : "";
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
        if (strcmp(name, commands[i].name) == 0) {
            g_autofree char *program = g_strconcat("rfs-sim ", name, NULL);
            g_set_prgname(program);
            return commands[i].run(argc - 1, argv + 1);
        }
    }
    if (strcmp(name, "--version") == 0) {
        puts("rfs-sim " RFS_VERSION);
        return 0;
    }
    if (strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0) {
        print_usage(stdout);
        return 0;
    }
    if (*name)
        complain("there is no command \"%s\"", name);
    print_usage(stderr);
    return EXIT_USAGE;
}
