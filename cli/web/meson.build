# The page is part of the program.
foreach name : ['index.html', 'app.js', 'style.css']
  cli_sources += custom_target(name + '.inc',
    input: 'page' / name,
    output: name + '.inc',
    command: [find_program('embed'), '@INPUT@'],
    capture: true)
endforeach
