---
- name: Write each host's result where the testbed reads it
  hosts: localhost
  gather_facts: false
  # An inventory's [all:vars] would otherwise apply here too.
  vars:
    ansible_become: false
    ansible_connection: local
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
    ansible_remote_tmp: "{{ playbook_dir }}/tmp"
  tasks:
    - name: Write the results
      ansible.builtin.template:
        src: results.jsonl.j2
        dest: "{{ flashorder_results }}"
        mode: "0600"
