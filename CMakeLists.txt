cmake_minimum_required(VERSION 3.21)
project(constellation_merge_ros)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
include(${PROJECT_NAME}/ros/interfaces/cmake/interfaces.cmake)

generate_interfaces()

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

ament_package()
