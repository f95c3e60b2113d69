cmake_minimum_required(VERSION 3.21)
project(constellation_merge_ros)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
include(${PROJECT_NAME}/ros/interfaces/cmake/interfaces.cmake)

generate_interfaces()

# The messages export NumPy's include folder. CMake refuses that if it lies in the checkout, as it does in .venv.
set(bindings ${PROJECT_NAME}__rosidl_generator_py)
if(TARGET ${bindings})
  get_property(folders TARGET ${bindings} PROPERTY INTERFACE_INCLUDE_DIRECTORIES)
  set_property(TARGET ${bindings} PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
  foreach(folder ${folders})
    cmake_path(IS_PREFIX CMAKE_CURRENT_SOURCE_DIR "${folder}" NORMALIZE in_checkout)
    if(in_checkout)
      set(folder "$<BUILD_INTERFACE:${folder}>")
    endif()
    set_property(TARGET ${bindings} APPEND PROPERTY INTERFACE_INCLUDE_DIRECTORIES "${folder}")
  endforeach()
endif()

# What follows needs no compiler, so test/launching installs it alone. An ordinary install takes every component.
set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME uncompiled)

# ament_python_install_package would clash with the generated package of the same name.
set(module "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}")
install(DIRECTORY ${PROJECT_NAME}/ DESTINATION "${module}" PATTERN __pycache__ EXCLUDE)
install(DIRECTORY msg srv DESTINATION "${module}/definitions")
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)

# The executables name the Python that the messages were built for.
function(install_command name arguments)
  configure_file(${PROJECT_NAME}/ros/interfaces/cmake/command.in commands/${name} @ONLY
    FILE_PERMISSIONS OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
  foreach(destination ${ARGN})
    install(PROGRAMS "${CMAKE_CURRENT_BINARY_DIR}/commands/${name}" DESTINATION ${destination})
  endforeach()
endfunction()
install_command(constellation_merge node lib/${PROJECT_NAME})
install_command(constellation-merge "" lib/${PROJECT_NAME} bin)

# ament_add_test comes with ament_cmake, whereas ament_cmake_pytest is missing from some sets of ROS wheels.
# Each folder and each file at the top of test/ is one test. pytest runs in the checkout, on its copy of the module;
# ensure_interfaces joins that to the generated .msg and .srv, which it would otherwise hide.
# The tests need no pytest plugin, and those of a ROS install may not fit the pytest that pip brings with gtsam.
if(BUILD_TESTING)
  file(GLOB_RECURSE suites CONFIGURE_DEPENDS RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}/test" test/test_*.py)
  list(TRANSFORM suites REPLACE "/.*" "")
  list(REMOVE_DUPLICATES suites)
  foreach(suite ${suites})
    string(REGEX REPLACE "^test_|\\.py$" "" name "${suite}")
    set(results "${AMENT_TEST_RESULTS_DIR}/${PROJECT_NAME}/${name}.xunit.xml")
    ament_add_test(${name}
      COMMAND "${Python3_EXECUTABLE}" -u -m pytest "test/${suite}" "--junit-xml=${results}"
        -o "cache_dir=${CMAKE_CURRENT_BINARY_DIR}/pytest_cache"
      RESULT_FILE "${results}"
      WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}"
      ENV PYTHONDONTWRITEBYTECODE=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
      TIMEOUT 3600)
  endforeach()
endif()

ament_package()
